"""Intrinsic atomic orbitals (Knizia, JCTC 9, 4834), completed with projected virtuals."""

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
    references, leftovers, is_intrinsic = [], [], []
    for atom, (_, _, start, stop) in enumerate(mol.aoslice_by_atom()):
        if start == stop:
            continue
        reference = _reference_overlap(mol, atom, overlap.matrix)
        if reference.shape[1] > stop - start:
            raise _unavailable(f"the basis of atom {atom} is smaller than a minimal one")
        references.append(overlap.inverse_root @ reference)
        own = overlap.root[:, start:stop]
        leftovers.append(_leftover(own, references[-1]))
        is_intrinsic.extend(np.arange(stop - start) < reference.shape[1])
    reference, virtual = np.hstack(references), np.hstack(leftovers)
    spins = overlap.root @ density @ overlap.root
    intrinsic = _orthonormal(np.mean([_polarized(reference, spin) for spin in spins], axis=0))
    orbitals = np.empty((mol.nao, mol.nao))
    orbitals[:, is_intrinsic] = intrinsic
    orbitals[:, np.logical_not(is_intrinsic)] = _orthonormal(
        virtual - intrinsic @ (intrinsic.T @ virtual)
    )
    return overlap.inverse_root @ orbitals


def _polarized(reference: Array, density: Array) -> Array:
    """The free atoms' orbitals (nao, nmin), changed so that they span the occupied ones."""
    filling, natural = np.linalg.eigh(density)
    count = round(filling.sum())
    if count == 0:
        return reference
    # A smeared shell is taken whole: a part of it would break the symmetry.
    occupied = natural[:, filling > filling[-count] - 1e-6]
    span = _orthonormal(reference)
    depolarized = _orthonormal(span @ (span.T @ occupied))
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


def _reference_overlap(mol: gto.Mole, atom: int, overlap: Array) -> Array:
    """The overlap (nao, nmin) of the basis with the occupied shells of one free atom."""
    symbol = mol.atom_pure_symbol(atom)
    if mol.atom_charge(atom) == 0:
        return overlap[:, :0]
    if mol.atom_nelec_core(atom) == 0 and gto.charge(symbol) <= LAST_ALL_ELECTRON_MINAO:
        try:
            free = gto.M(
                atom=[(symbol, mol.atom_coord(atom))],
                unit="bohr",
                basis={symbol: gto.basis.load("minao", symbol)},
                spin=None,
                cart=mol.cart,
                verbose=0,
            )
        except BasisNotFoundError:
            pass
        else:
            cross = gto.intor_cross("int1e_ovlp", mol, free)
            return cross @ free.cart2sph_coeff() if mol.cart else cross
    start, stop = mol.aoslice_by_atom()[atom, 2:]
    return overlap[:, start:stop] @ _free_atom_orbitals(mol, atom)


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
    occupied = orbitals[:, filling > 0]
    return free.cart2sph_coeff() @ occupied if mol.cart else occupied


def _orthonormal(vectors: Array) -> Array:
    result = orthonormalized(vectors, np.eye(len(vectors)))
    if result is None:
        raise _unavailable("the free atoms' shells cannot hold its occupied orbitals")
    return result


def _unavailable(cause: str) -> InputError:
    return InputError(
        f'system.localization: this molecule has no IAOs, as {cause}; use "meta-lowdin" or "lowdin"'
    )
