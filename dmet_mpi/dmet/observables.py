"""What a solved cluster tells of its fragment, besides the 1-RDM. These need the 2-RDM, so they
are worked out on the cluster's own rank."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.dmet.energies.base import EnergyFunctional, SolvedCluster
from dmet_mpi.embedding.low_level import LowLevel
from dmet_mpi.numerics.spin import SpinSpace
from dmet_mpi.numerics.tensors import adjoint, rotate_two_body
from dmet_mpi.solvers import spin_square


@dataclass(frozen=True)
class FragmentObservables:
    energies: dict[str, float]  # its share of each functional, by name
    double_occupancy: Array
    spin_square: float  # NaN in a generalised spin space
    correlations: Array  # (2, n, n): of spin and of charge within the fragment
    noise: float = 0.0  # the standard error of its energies, if the solver has random errors


def observe(
    solved: SolvedCluster,
    low_level: LowLevel,
    functionals: Sequence[EnergyFunctional],
    probes: Array,
) -> FragmentObservables:
    """`probes` (any, n) are the orbitals of the fragment whose double occupancy is wanted."""
    energies = {each.name: each.share(solved) for each in functionals}
    own = solved.embedded.cluster.own
    rdm1, rdm2 = adjoint(own) @ solved.solution.rdm1 @ own, rotate_two_body(solved.rdm2, own.conj())
    if low_level.spins.is_generalized:
        doubles, correlations = _of_spin_orbitals(low_level.spins, rdm1[0], rdm2[0])
        return FragmentObservables(energies, doubles, np.nan, correlations, solved.noise)
    spin, rdm1, rdm2 = _spin_square(solved, low_level), rdm1.real, rdm2.real
    doubles = _double_occupancy(low_level.spins, rdm2, probes)
    return FragmentObservables(energies, doubles, spin, _correlations(rdm1, rdm2), solved.noise)


def _spin_square(solved: SolvedCluster, low_level: LowLevel) -> float:
    """<S^2> = S_z (S_z + 1) + <S- S+> of the cluster's electrons and the frozen core.

    Under UHF, the part L_s of a cluster's orbitals of spin s lies in the core of the other spin.
    That adds Tr (1 - gamma_alpha) L_alpha - Tr gamma_beta L_beta to the cluster's own value.
    """
    basis = solved.embedded.cluster.orbitals
    rdm1, rdm2 = solved.solver.spin_rdms(solved.h1, solved.solution, solved.rdm2)
    crossed = low_level.hamiltonian.observables.spin_overlaps(low_level.mean_field, basis)
    alpha, beta = low_level.spins.alpha_and_beta(
        adjoint(basis) @ basis - adjoint(crossed) @ crossed
    )
    core = np.trace(alpha) - np.vdot(rdm1[0], alpha) - np.vdot(rdm1[-1], beta)
    return spin_square(rdm1, rdm2, adjoint(crossed[0]) @ basis[-1]) + float(core.real)


def _double_occupancy(spins: SpinSpace, rdm2: Array, orbitals: Array) -> Array:
    """<n_up n_down> = sum c_p c_q c_r c_s Gamma^(alpha beta)_pqrs, for each row c of `orbitals`."""
    pairs = (orbitals[:, :, None] * orbitals[:, None, :]).reshape(len(orbitals), -1)
    opposite = rdm2[spins.opposite_block].reshape(pairs.shape[1], -1)
    return np.sum(pairs @ opposite * pairs, axis=1) / spins.occupancy


def _correlations(rdm1: Array, rdm2: Array) -> Array:
    """<S_p . S_q> = 3/4 n_p d_pq - Gamma_pqqp / 2 - Gamma_ppqq / 4, and <n_p n_q> - <n_p><n_q>."""
    spins = SpinSpace.of(rdm1)
    exchanged = [
        b.transpose(2, 3, 0, 1) for (s, t), b in zip(spins.pairs, rdm2, strict=True) if s != t
    ]
    summed, filling = sum(exchanged, rdm2.sum(axis=0)), spins.total(rdm1).diagonal()
    direct, exchange = np.einsum("ppqq->pq", summed), np.einsum("pqqp->pq", summed)
    spin = 0.75 * np.diag(filling) - exchange / 2 - direct / 4
    return np.array([spin, direct + np.diag(filling) - np.outer(filling, filling)])


def _of_spin_orbitals(spins: SpinSpace, rdm1: Array, rdm2: Array) -> tuple[Array, Array]:
    """The double occupancies and the correlations in a generalised spin space.

    Both fermions of an orbital get its double occupancy, and an equal share of its correlations.
    """
    n, charges = len(rdm1) // 2, np.array(spins.charges)
    filling = rdm1.diagonal().real.reshape(n, 2)
    rdm2 = rdm2.reshape((n, 2) * 4)
    numbers = np.einsum("isisjtjt->isjt", rdm2).real + np.diag(filling.ravel()).reshape(n, 2, n, 2)
    both = np.einsum("ii->i", numbers[:, 0, :, 1])
    total = filling.sum(axis=1)
    charge = filling @ charges
    if spins.is_paired:  # S_z = (n_a + n_b - 1) / 2, and S+ = a+ b+
        along = (numbers.sum(axis=(1, 3)) - total[:, None] - total + 1) / 4
        spin = (
            along
            + np.einsum("ijij->ij", rdm2[:, 0, :, 0, :, 1, :, 1]).real
            + np.diag(1 - total) / 2
        )
    else:
        exchange = np.einsum("isitjtjs->ij", rdm2).real
        spin = np.diag(total) + exchange / 2 - numbers.sum(axis=(1, 3)) / 4
    charge = np.einsum("isjt,s,t->ij", numbers, charges, charges) - np.outer(charge, charge)
    doubles = filling[:, 0] - both if spins.is_paired else both
    return doubles.repeat(2), np.kron([spin, charge], np.full((2, 2), 0.25))
