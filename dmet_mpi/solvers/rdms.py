"""What follows from reduced density matrices alone, in the conventions of `base`."""

from collections.abc import Sequence

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.numerics.spin import SpinSpace


def energy_from_rdms(h1: Array, eri: Array, rdm1: Array, rdm2: Array) -> float:
    """The expectation value of the Hamiltonian (`h1`, `eri`)."""
    weights = (0.5,) if len(h1) == 1 else (0.5, 1.0, 0.5)
    two_body = sum(w * np.vdot(v, g) for w, v, g in zip(weights, eri, rdm2, strict=True))
    return float(2 / len(h1) * np.vdot(h1, rdm1) + two_body)


def spin_square(rdm1: Array, rdm2: Array, overlap: Array) -> float:
    """<S^2> = <S- S+> + Sz (Sz + 1) of an impurity's electrons.

    `overlap` (norb, norb) is that of the alpha (rows) with the beta orbitals; a restricted
    impurity does not need it. The spin operators are those of the whole space, so a determinant
    gets the usual UHF value even where the two sets of orbitals span different spaces.
    """
    n_alpha, n_beta = np.trace(rdm1[0]).real, np.trace(rdm1[-1]).real
    if len(rdm1) == 1:
        return float(n_alpha * (2 - n_alpha) - 0.5 * np.einsum("pqqp", rdm2[0]).real)
    exchange = np.vdot(overlap, np.tensordot(rdm2[1], overlap, axes=((0, 3), (0, 1)))).real
    s_z = (n_alpha - n_beta) / 2
    return float(s_z * (s_z + 1) + n_beta - exchange)


def determinant_rdm2(rdm1: Array, is_generalized: bool = False) -> Array:
    """The 2-RDM (1 or 3, norb, norb, norb, norb) of the determinant with this 1-RDM."""
    rdm1 = rdm1.conj()
    direct = [np.multiply.outer(g, g) for g in rdm1]
    same_spin = [d - d.transpose(0, 3, 2, 1) for d in direct]
    if is_generalized:
        return np.array(same_spin)
    if len(rdm1) == 1:
        return 2 * (direct[0] + same_spin[0])[None]
    return np.array([same_spin[0], np.multiply.outer(rdm1[0], rdm1[1]), same_spin[1]])


def add_reference_terms(rdm2: Array, nocc: Sequence[int], correlation: Array) -> None:
    """Add, in place, the part of a 2-RDM that has a factor of the determinant's 1-RDM.

    The determinant fills the first `nocc` orbitals; `correlation` is the rest of the 1-RDM.
    """
    n, factor = rdm2.shape[-1], 2 if len(nocc) == 1 else 1
    other = [g + np.diag(np.arange(n) < k) / 2 for g, k in zip(correlation, nocc, strict=True)]
    for block, (s, t) in zip(rdm2, SpinSpace.of(nocc).pairs, strict=True):
        i, j = np.arange(nocc[s]), np.arange(nocc[t])
        block[i, i] += factor**2 * other[t]
        block[:, :, j, j] += factor**2 * other[s][..., None]
        if s == t:
            block[i, :, :, i] -= factor * other[s].T
            block[:, i, i, :] -= factor * other[s][:, None]
