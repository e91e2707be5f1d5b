"""The MP2 energy between distant fragments, from their transition dipoles d_ia.

Far apart, (ia|jb) = d_ia T d_jb with the dipole tensor T, and exchange vanishes. The denominator
is an integral over t of exp(-t (e_a - e_i)) exp(-t (e_b - e_j)), so that each fragment enters by

    A_x(t) = sum Q_ik d_ka d_ia^T exp(-t (e_a - e_i))        E_xy = -1/2 int Tr(A_x T A_y T) dt
"""

from collections.abc import Sequence

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.local_cc.pair_densities import Canonical
from dmet_mpi.mean_field.base import MeanField

POINTS = 8  # of the integral; its error is then far below that of the dipole approximation
TYPICAL = 2.0  # hartree, of a pair's excitation: the scale of those points
CLOSEST = 1.0  # bohr; only keeps T finite for a fragment with itself, whose pairs are not used


def pair_energies(
    position: Array, mean_field: MeanField, canonical: Canonical, fragments: Sequence[Array]
) -> Array:
    """E_xy, the share of x in its pairs with y. `position` (3, nao, nao) is the operator r."""
    nodes, weights = np.polynomial.laguerre.laggauss(POINTS)
    norb, occupancy = len(mean_field.density[0]), mean_field.spins.occupancy
    response, moments = np.zeros((norb, POINTS, 3, 3)), np.zeros((norb, 4))
    for spin, (o, v) in enumerate(zip(canonical.occupied, canonical.virtual, strict=True)):
        holes, particles = (mean_field.in_integral_basis(c.orbitals[None])[-spin] for c in (o, v))
        half = holes.T @ position
        dipoles, gaps = half @ particles, v.mo_energy - o.mo_energy[:, None]
        local = o.orbitals @ dipoles
        for point, time in enumerate(nodes / TYPICAL):
            damped = o.orbitals @ (dipoles * np.exp(-time * gaps))
            response[:, point] += occupancy * local.swapaxes(0, 1) @ damped.transpose(1, 2, 0)
        moments[:, :3] += np.sum(o.orbitals @ (half @ holes) * o.orbitals, axis=2).T
        moments[:, 3] += np.sum(o.orbitals**2, axis=1)
    response, moments = (
        np.array([a[x].sum(axis=0) for x in fragments]) for a in (response, moments)
    )
    centres = moments[:, :3] / np.maximum(moments[:, 3:], 1e-12)
    weights, energies = weights * np.exp(nodes) / TYPICAL, []
    for own, apart in zip(response, centres - centres[:, None], strict=True):
        length = np.maximum(np.linalg.norm(apart, axis=1), CLOSEST)[:, None, None]
        tensors = (np.eye(3) - 3 * apart[:, :, None] * apart[:, None] / length**2) / length**3
        seen = tensors[:, None] @ response @ tensors[:, None]
        energies.append(-np.einsum("t,tab,ytab->y", weights, own, seen) / 2)
    return np.array(energies)
