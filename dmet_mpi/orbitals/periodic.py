"""Local orbitals at each k, in terms of the Lowdin orbitals.

No phase of an eigenvector enters them, so that C(-k) = C(k)*.
"""

from typing import Any

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.integrals.periodic.cell import CrystalSystem
from dmet_mpi.orbitals.core import core_among
from dmet_mpi.orbitals.molecular import complement
from dmet_mpi.orbitals.overlap import Overlap, orthonormalized


def minimal_cell(system: CrystalSystem) -> Any:
    """With the free atoms' occupied shells as its basis."""
    from pyscf import gto

    basis: dict[str, Any] = {}
    for symbol in dict.fromkeys(system.symbols):
        names = ("gth-szv", "gth-szv-molopt-sr") if symbol in system.pseudo else ("minao",)
        for name in names:
            try:
                basis.setdefault(symbol, gto.basis.load(name, symbol))
                break
            except (RuntimeError, AttributeError):
                continue
        else:
            raise InputError(
                f'system.localization: PySCF has no minimal basis for {symbol}; use "lowdin"'
            )
    return system.cell(basis)


def valence_mask(cell: Any, minimal: Any) -> Array:
    """Which of a cell's orbitals are intrinsic: on each atom, the first."""
    sizes, fewest = (np.diff(each.aoslice_by_atom()[:, 2:]).ravel() for each in (cell, minimal))
    if (fewest > sizes).any():
        raise InputError(
            'system.localization: the basis is smaller than a minimal one; use "lowdin"'
        )
    return np.concatenate([np.arange(n) < m for n, m in zip(sizes, fewest, strict=True)])


def intrinsic(cell: Any, minimal: Any, kpts: Array, roots: Array, density: Array) -> Array:
    """IAOs (Knizia, JCTC 9, 4834) and projected virtuals (nspin, N, n, n), from S(k)^(1/2)."""
    from pyscf import gto
    from pyscf.pbc.gto import intor_cross

    cross = np.reshape(intor_cross("int1e_ovlp", cell, minimal, kpts=kpts), (*roots.shape[:2], -1))
    reference, valence = np.linalg.solve(roots, cross), valence_mask(cell, minimal)
    inverse = np.linalg.inv(
        np.reshape(minimal.pbc_intor("int1e_ovlp", kpts=kpts), (len(kpts), *[minimal.nao] * 2))
    )
    # Each atom's functions besides its minimal ones, as in a molecule.
    rest = []
    whole = cell.intor("int1e_ovlp")
    mixed = gto.intor_cross("int1e_ovlp", cell.to_mol(), minimal.to_mol())
    for own, free in zip(*(each.aoslice_by_atom()[:, 2:] for each in (cell, minimal)), strict=True):
        rows = slice(*own)
        atom = Overlap(whole[rows, rows])
        found = complement(atom.root, atom.inverse_root @ mixed[rows, slice(*free)])
        rest.append(np.eye(cell.nao)[:, rows] @ atom.inverse_root @ found)
    orbitals = np.empty(density.shape, dtype=complex)
    for spin, k in np.ndindex(density.shape[:2]):
        filling, natural = np.linalg.eigh(density[spin, k])
        occupied, free = natural[:, filling > 0.5], reference[k]
        plain = orthonormalized(free @ inverse[k] @ free.conj().T @ occupied)
        inside = plain @ (plain.conj().T @ free)
        iaos = orthonormalized(free - inside + occupied @ (occupied.conj().T @ (2 * inside - free)))
        others = roots[k] @ np.hstack(rest)
        orbitals[spin, k][:, valence] = iaos
        orbitals[spin, k][:, ~valence] = orthonormalized(others - iaos @ (iaos.conj().T @ others))
    return orbitals


def core_bands(fock: Array, sites: Array, cores: Array) -> Array:
    """The projector on the bands of the atoms' cores. `sites` has each orbital's atom."""
    bands = np.linalg.eigh(fock)[1]
    core = np.array([[core_among(at_k, sites, cores) for at_k in spin] for spin in bands])
    return core @ core.conj().mT
