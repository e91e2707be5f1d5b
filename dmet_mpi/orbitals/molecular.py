"""Orthonormal local orbitals: on each atom as many as it has basis functions."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.linalg
from pyscf import gto
from pyscf.lib.exceptions import BasisNotFoundError

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.integrals.shell_pairs import free_atom
from dmet_mpi.numerics.dense import product
from dmet_mpi.numerics.subspace import spectrum
from dmet_mpi.orbitals.overlap import Overlap, orthonormalized

LAST_ALL_ELECTRON_MINAO = 36  # krypton
NOT_ORTHONORMAL = 1e-3  # far above rounding: PySCF has then dropped a dependent combination
SAME_OCCUPATION = 1e-6  # the orbitals of one smeared shell


def localize(mol: gto.Mole, overlap: Overlap, density: Array, method: str, reference: str) -> Array:
    """The orbitals (nao, nao), atom by atom.

    Only IAOs depend on `density` (nspin, nao, nao), and only meta-Lowdin orbitals on the
    `reference` of the pre-orthogonalisation: Lowdin orbitals are plain S^(-1/2).
    """
    if method == "lowdin":
        return overlap.inverse_root
    try:
        with warnings.catch_warnings(action="ignore"):  # advice meant for PySCF's own callers
            if method == "iao":
                return _intrinsic(mol, overlap, density)
            return _meta_lowdin(mol, overlap, "ANO" if reference == "ano" else None)
    except (AssertionError, RuntimeError, ValueError, LookupError) as error:
        cause = error if isinstance(error, InputError) else "PySCF's atomic data do not cover it"
        other = '"meta-lowdin"' if method == "iao" else 'pre_orthogonalization = "none"'
        raise InputError(
            f"system.localization: this basis has no {method} orbitals, as {cause}; use {other} "
            'or "lowdin"'
        ) from error


def _meta_lowdin(mol: gto.Mole, overlap: Overlap, reference: str | None) -> Array:
    from pyscf import lo

    orbitals = lo.orth_ao(mol, "meta-lowdin", pre_orth_ao=reference, s=overlap.matrix)
    if np.abs(orbitals.T @ overlap.matrix @ orbitals - np.eye(mol.nao)).max() > NOT_ORTHONORMAL:
        raise InputError("its projected functions are dependent")
    return overlap.inverse_root @ orthonormalized(overlap.root @ orbitals)


def _intrinsic(mol: gto.Mole, overlap: Overlap, density: Array) -> Array:
    """On each atom its IAOs (Knizia, JCTC 9, 4834), then projected virtual orbitals.

    Two spins share the mean of their IAOs. The work is done in the Lowdin basis.
    """
    from pyscf.lo import iao

    real = np.flatnonzero(mol.atom_charges())  # ghost atoms have no IAOs
    labels = {mol.atom_symbol(atom): int(atom) for atom in real}
    minao = {label: minimal_basis(mol, atom) for label, atom in labels.items()}
    mol = mol.copy()
    mol.atom, mol.unit, mol.spin, mol._ecp, mol._pseudo = mol._atom, "bohr", None, {}, {}
    # PySCF builds the free atoms in a copy, whose shells must stay spherical.
    mol.copy = mol.copy().set(cart=False).copy
    free = iao.reference_mol(mol, minao)
    atoms = real[[label[0] for label in free.ao_labels(fmt=False)]]
    reference = product(overlap.inverse_root, gto.intor_cross("int1e_ovlp", mol, free))
    virtual, is_intrinsic = [], []
    for atom, (_, _, start, stop) in enumerate(mol.aoslice_by_atom()):
        own = reference[:, atoms == atom]
        if own.shape[1] > stop - start:
            raise InputError(f"that of atom {atom} is smaller than a minimal one")
        virtual.append(complement(overlap.root[:, start:stop], own))
        is_intrinsic.extend(np.arange(stop - start) < own.shape[1])
    polarized = []
    for filling, natural in map(spectrum, product(overlap.root, density, overlap.root)):
        # A smeared shell is taken whole: a part of it would break the symmetry.
        lowest = np.append(filling, np.inf)[len(filling) - round(filling.sum())]
        occupied = natural[:, filling > lowest - SAME_OCCUPATION]
        polarized.append(_polarized(reference, free.intor("int1e_ovlp"), occupied))
    intrinsic, rest = orthonormalized(np.mean(polarized, axis=0)), np.hstack(virtual)
    orbitals = np.empty((mol.nao, mol.nao))
    orbitals[:, is_intrinsic] = intrinsic
    orbitals[:, np.logical_not(is_intrinsic)] = orthonormalized(
        rest - product(rest.T, intrinsic, intrinsic.T).T
    )
    return product(overlap.inverse_root, orbitals)


def _polarized(reference: Array, metric: Array, occupied: Array) -> Array:
    """[O O' + (1 - O)(1 - O')] applied to the free atoms' orbitals `reference`, whose overlap is
    `metric`. O projects on the `occupied` orbitals, and O' on their parts within the free atoms'.
    PySCF's function would invert the overlap of the basis, which may be singular."""
    plain = np.linalg.qr(reference @ np.linalg.solve(metric, reference.T @ occupied))[0]
    within = plain @ (plain.T @ reference)
    return reference - within + occupied @ (occupied.T @ (2 * within - reference))


def complement(own: Array, reference: Array) -> Array:
    """What an atom's functions (nao, n) span besides the orbitals `reference` (nao, m)."""
    span = orthonormalized(own)
    taken = orthonormalized(span @ (span.T @ reference))
    rest = own - taken @ (taken.T @ own)
    # Keeping the functions that lose least gives each orbital the character of one of them.
    order = scipy.linalg.qr(rest, mode="r", pivoting=True)[1]
    return orthonormalized(rest[:, np.sort(order[: own.shape[1] - reference.shape[1]])])


def minimal_basis(mol: gto.Mole, atom: int) -> list[Any]:
    """MINAO; where that does not apply, the free atom's occupied shells in its basis and ECP."""
    from pyscf.scf.atom_hf import get_atm_nrhf

    symbol = mol.atom_pure_symbol(atom)
    if mol.atom_nelec_core(atom) == 0 and gto.charge(symbol) <= LAST_ALL_ELECTRON_MINAO:
        with suppress(BasisNotFoundError, AttributeError):
            return gto.basis.load("minao", symbol)
    free = free_atom(mol, atom)
    _, _, orbitals, filling = get_atm_nrhf(free)[mol.atom_symbol(atom)]
    momenta, offsets, shells = free._bas[:, gto.ANG_OF], free.ao_loc_nr(cart=False), []
    for momentum in np.unique(momenta).tolist():
        same = np.flatnonzero(momenta == momentum)
        # The orbitals of one magnetic quantum number stand for their shells.
        rows = np.concatenate([np.arange(*offsets[i : i + 2])[:: 2 * momentum + 1] for i in same])
        radial = orbitals[rows][:, orbitals[rows].any(axis=0) & (filling > 0)]
        primitives = scipy.linalg.block_diag(*map(free.bas_ctr_coeff, same)) @ radial
        table = np.column_stack([np.concatenate(list(map(free.bas_exp, same))), primitives])
        shells += [[momentum, *table.tolist()]] if radial.size else []
    return shells
