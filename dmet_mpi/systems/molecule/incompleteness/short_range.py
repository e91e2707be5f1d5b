"""The correlation at short range that a basis cannot describe, from a density functional.

This is the correction of Giner et al. (JCP 149, 194301) in the form of Loos et al. (JPCL 10,
2931). Within a basis, two electrons at one point r repel each other only as much as they would
through erf(mu r12) / r12. With p over all orbitals, i over the occupied valence orbitals of a
spin, and the valence densities rho:

    A_P = sum L[P, p, i] phi_p(r) phi_i(r)      mu = sqrt(pi) / 2 sum_P A_P^a A_P^b / (rho_a rho_b)
    E = int rho eps / (1 + beta mu^3)           beta = 3 rho eps / (2 sqrt(pi) (1 - sqrt(2)) n_2)

eps is PBE's correlation energy for an electron, and n_2 = 4 rho_a rho_b g is the density of pairs
at one point in the uniform gas.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from pyscf import gto
from pyscf.dft import libxc

from dmet_mpi.common import Array, Progress
from dmet_mpi.integrals.direct_fit import DirectFit
from dmet_mpi.numerics.team import Team
from dmet_mpi.systems.molecule.incompleteness.grid import Grid, present

# g(r_s) is this polynomial times an exponential (Gori-Giorgi and Savin, PRA 73, 032506).
ON_TOP, DECAY = (0.001859, -0.01277, 0.08193, 0.02074, 1.0), 0.7524
EMPTY = 1e-8  # electrons of a spin in a cubic bohr; all thinner places add under 1e-8 hartree


def short_range_energy(
    mol: gto.Mole,
    auxiliary: gto.Mole,
    orbitals: Array,
    valence: Sequence[Array],
    grid: Grid,
    team: Team,
    progress: Progress,
) -> float:
    """`orbitals` are orthonormal and span the basis, and `valence` has each channel's occupied
    ones. All members call this, and all get the energy."""
    if not all(each.size for each in valence):
        return 0.0
    fit, energy = DirectFit(mol, auxiliary, team, progress), 0.0
    sums = defaultdict[int, Array](lambda: np.zeros(()))  # over P so far, for each block
    for some, factors in fit.factors(np.hstack(valence), orbitals, np.float32):
        channels = np.split(factors, [valence[0].shape[1]])[: len(valence)]
        for index, block in enumerate(grid.blocks("short-range correlation", team, progress)):
            basis = mol.eval_gto("GTOval_sph_deriv1", block.points)
            values = [basis @ each for each in valence]
            rho = np.array([np.sum(each[0] * each, axis=2) for each in values])[[0, -1]]
            rho[:, 1:] *= 2  # (spin, 4, point): the density and its gradient
            if not (kept := rho[:, 0].min(axis=0) > EMPTY).any():
                continue
            rho, weights = rho[:, :, kept], block.weights[kept]
            local = rho[:, 0].sum(axis=0) * libxc.eval_xc(",pbe", rho, spin=1, deriv=0)[0]
            everything, importance = basis[0, kept] @ orbitals, weights * np.abs(local)
            spanning = present(everything, importance)
            fields = [
                _field(each, own[0, kept], everything, spanning, importance)
                for each, own in zip(channels, values, strict=True)
            ]
            sums[index] = sums[index] + np.sum(fields[0] * fields[-1], axis=1)
            if some.stop == fit.n_auxiliary:
                energy += weights @ _damped(local, rho[:, 0], sums.pop(index))
    return float(team.sum(np.array(energy)))


def _damped(local: Array, rho: Array, repulsion: Array) -> Array:
    """The integrand of E, from rho eps, the two spins' densities and sum_P A_P^a A_P^b."""
    pairs = rho[0] * rho[1]
    mu = np.sqrt(np.pi) / 2 * np.maximum(repulsion, 0) / pairs
    radius = np.cbrt(3 / (4 * np.pi * rho.sum(axis=0)))
    on_top = 2 * pairs * np.polyval(ON_TOP, radius) * np.exp(-DECAY * radius)
    damping = 3 * local * mu**3 / (2 * np.sqrt(np.pi) * (1 - np.sqrt(2)))
    return local * on_top / (on_top + np.maximum(damping, 1e-300))


def _field(
    factors: Array, occupied: Array, everything: Array, spanning: Array, importance: Array
) -> Array:
    """A as (point, P), from L[i, p, P] and the values of the orbitals i and p."""
    near, single = present(occupied, importance), factors.dtype
    half = np.tensordot(near.T.astype(single), factors, 1)
    reduced = (spanning.T.astype(single) @ half).reshape(-1, factors.shape[2])
    first, second = (occupied @ near).astype(single), (everything @ spanning).astype(single)
    return (first[:, :, None] * second[:, None]).reshape(len(first), -1) @ reduced
