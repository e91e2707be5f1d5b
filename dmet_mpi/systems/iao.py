"""Intrinsic atomic orbitals (Knizia, JCTC 9, 4834), completed with projected virtuals."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.linalg
from pyscf import gto
from pyscf.lib.exceptions import BasisNotFoundError

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.systems.overlap import Overlap, orthonormalized

LAST_ALL_ELECTRON_MINAO = 36  # krypton


def intrinsic_orbitals(mol: gto.Mole, overlap: Overlap, density: Array) -> Array:
    """Local orbitals (nao, nao) for a density (nspin, nao, nao): on each atom, its IAOs first.

    Two spins share the mean of their IAOs. The work is done in the Lowdin basis.
    """
    cross, metric, atoms = _free_atoms(mol)
    reference = overlap.inverse_root @ cross
    leftovers, is_intrinsic = [], []
    for atom, (_, _, start, stop) in enumerate(mol.aoslice_by_atom()):
        own = reference[:, atoms == atom]
        if own.shape[1] > stop - start:
            raise _unavailable(f"the basis of atom {atom} is smaller than a minimal one")
        leftovers.append(_leftover(overlap.root[:, start:stop], own))
        is_intrinsic.extend(np.arange(stop - start) < own.shape[1])
    spins = overlap.root @ density @ overlap.root
    polarized = [_polarized(reference, metric, spin) for spin in spins]
    intrinsic, virtual = _orthonormal(np.mean(polarized, axis=0)), np.hstack(leftovers)
    orbitals = np.empty((mol.nao, mol.nao))
    orbitals[:, is_intrinsic] = intrinsic
    orbitals[:, np.logical_not(is_intrinsic)] = _orthonormal(
        virtual - intrinsic @ (intrinsic.T @ virtual)
    )
    return overlap.inverse_root @ orbitals


def _polarized(reference: Array, metric: Array, density: Array) -> Array:
    """The free atoms' orbitals (nao, nmin), changed so that they span the occupied ones."""
    filling, natural = np.linalg.eigh(density)
    count = round(filling.sum())
    if count == 0:
        return reference
    # A smeared shell is taken whole: a part of it would break the symmetry.
    occupied = natural[:, filling > filling[-count] - 1e-6]
    depolarized = _orthonormal(reference @ np.linalg.solve(metric, reference.T @ occupied))
    inside = depolarized @ (depolarized.T @ reference)
    outside = reference - inside
    return occupied @ (occupied.T @ (inside - outside)) + outside


def _leftover(own: Array, reference: Array) -> Array:
    """What an atom's functions (nao, n) span besides its reference orbitals (nao, nmin)."""
    span = _orthonormal(own)
    taken = _orthonormal(span @ (span.T @ reference))
    rest = own - taken @ (taken.T @ own)
    # Keeping the functions that lose least gives each virtual the character of one of them.
    order = scipy.linalg.qr(rest, mode="r", pivoting=True)[1]
    return _orthonormal(rest[:, np.sort(order[: own.shape[1] - reference.shape[1]])])


def _free_atoms(mol: gto.Mole) -> tuple[Array, Array, Array]:
    """Of the free atoms' occupied shells: their overlap with the basis (nao, nmin) and with each
    other (nmin, nmin), and their atoms (nmin,). Ghost atoms have none."""
    real = np.flatnonzero(mol.atom_charges())
    labels = [mol.atom_symbol(atom) for atom in real]
    basis, contractions = {}, {}
    for label, atom in dict(zip(labels, real.tolist(), strict=True)).items():
        with warnings.catch_warnings(action="ignore"):  # advice meant for PySCF's own callers
            basis[label], contractions[label] = _free_atom(mol, atom)
    free = _mole(list(zip(labels, mol.atom_coords()[real], strict=True)), basis, mol.cart)
    blocks = [contractions[label] for label in labels]
    shells = scipy.linalg.block_diag(*blocks)
    if mol.cart:
        shells = free.cart2sph_coeff() @ shells
    return (
        gto.intor_cross("int1e_ovlp", mol, free) @ shells,
        shells.T @ free.intor("int1e_ovlp") @ shells,
        np.repeat(real, [block.shape[1] for block in blocks]),
    )


def _free_atom(mol: gto.Mole, atom: int) -> tuple[list[Any], Array]:
    """A basis, and the atom's occupied shells in its spherical functions."""
    symbol = mol.atom_pure_symbol(atom)
    if mol.atom_nelec_core(atom) == 0 and gto.charge(symbol) <= LAST_ALL_ELECTRON_MINAO:
        with suppress(BasisNotFoundError, AttributeError):
            minao = gto.basis.load("minao", symbol)
            return minao, np.eye(_mole([(symbol, (0, 0, 0))], {symbol: minao}, False).nao)
    own = mol._basis.get(mol.atom_symbol(atom)) or mol._basis.get(symbol)
    if not own:
        raise _unavailable(f"atom {atom} has no basis")
    return own, _free_atom_orbitals(mol, atom)


def _mole(atoms: list[Any], basis: dict[str, Any], cartesian: bool) -> gto.Mole:
    return gto.M(
        atom=atoms, unit="bohr", basis=basis, spin=None, cart=cartesian, verbose=0, parse_arg=False
    )


def _free_atom_orbitals(mol: gto.Mole, atom: int) -> Array:
    """Where MINAO does not apply: the spherical atom's occupied shells in its basis and ECP."""
    from pyscf.scf.atom_hf import get_atm_nrhf

    label = mol.atom_symbol(atom)
    free = mol.copy(deep=False)
    free._atom, free._atm = mol._atom[atom : atom + 1], mol._atm[atom : atom + 1]
    free._bas, free._ecpbas = (
        rows[rows[:, gto.ATOM_OF] == atom] for rows in (mol._bas, mol._ecpbas)
    )
    free._bas[:, gto.ATOM_OF] = free._ecpbas[:, gto.ATOM_OF] = 0
    try:
        _, _, orbitals, filling = get_atm_nrhf(free)[label]
    except (AssertionError, RuntimeError, ValueError, LookupError) as error:
        raise _unavailable(f"the free atom {label} cannot be solved in its basis") from error
    return orbitals[:, filling > 0]


def _orthonormal(vectors: Array) -> Array:
    result = orthonormalized(vectors, np.eye(len(vectors)))
    if result is None:
        raise _unavailable("the free atoms' shells cannot hold its occupied orbitals")
    return result


def _unavailable(cause: str) -> InputError:
    return InputError(
        f'system.localization: this molecule has no IAOs, as {cause}; use "meta-lowdin" or "lowdin"'
    )
