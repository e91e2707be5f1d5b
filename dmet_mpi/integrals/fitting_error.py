"""How well an auxiliary basis fits the energies of one atom, and of two such atoms in a bond."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
from pyscf import ao2mo, df, gto, scf
from pyscf.data.elements import charge, chemcore_atm
from pyscf.data.radii import COVALENT
from scipy.linalg import eigh

from dmet_mpi.common import Array
from dmet_mpi.integrals.metric import orthonormal_functions

IN_USE = 0.05  # the electrons in an orbital of the free atom from which its shell counts as open
DEPENDENT = 1e-10  # an eigenvalue of an overlap matrix or of a Coulomb metric
SHORTEST_BOND = 1.4  # bohr, as in H2
DEGENERATE = 1e-4  # hartree between levels that are filled alike
LEAST_GAP = 0.5  # hartree; a usual gap of a molecule, which keeps MP2 finite in an open shell


class FreeAtom:
    """An atom with its open shells filled, as bonds fill them: exchange within those shells is
    what a poor auxiliary basis misses."""

    def __init__(self, symbol: str, shells: list[Any], ecp: Any = None, pseudo: Any = None) -> None:
        electrons = sum(pseudo[0]) if pseudo else charge(symbol) - (ecp[0] if ecp else 0)
        self.symbol = symbol
        self.mole = gto.Mole(atom=[(symbol, (0, 0, 0))], spin=electrons % 2, verbose=0)
        self.mole.pseudo = {symbol: pseudo} if pseudo else None
        cores = {symbol: ecp} if ecp else {}
        self.mole.build(dump_input=False, parse_arg=False, basis={symbol: shells}, ecp=cores)

    def fitting_error(self, auxiliary: list[Any]) -> float:
        """E_fitted - E_exact, in hartree. Errors of the Coulomb term lower it, and errors of
        exchange raise it."""
        factors = self._orbitals.T @ _factors(self.mole, auxiliary) @ self._orbitals
        return _fitted_repulsion(factors) - self._repulsion

    @cached_property
    def density(self) -> Array:
        """That of the spherical Hartree-Fock atom. Where PySCF has none, as for a few ECPs, the
        electrons fill the lowest orbitals of the bare nucleus or core."""
        with warnings.catch_warnings(action="ignore"):
            try:
                return scf.hf.init_guess_by_atom(self.mole)
            except (AssertionError, RuntimeError, ValueError, LookupError, TypeError):
                orbitals = levels(self.mole, scf.hf.get_hcore(self.mole))[1]
        occupied = orbitals[:, : (self.mole.nelectron + 1) // 2]
        return 2 * occupied @ occupied.T

    @cached_property
    def _repulsion(self) -> float:
        coulomb, exchange = scf.hf.get_jk(self.mole, density := self._orbitals @ self._orbitals.T)
        return float(np.vdot(2 * coulomb - exchange, density))

    @cached_property
    def _orbitals(self) -> Array:
        overlap = self.mole.intor("int1e_ovlp")
        electrons, orbitals = eigh(overlap @ self.density @ overlap, overlap)
        return orbitals[:, electrons > IN_USE]


class Trial:
    """One atom, or two at the length of a single bond, with exact energies to compare a fit with.

    The orbitals are those of the free atoms' Fock matrix. They need not be self-consistent, since
    the exact and the fitted energies are taken with the same ones.
    """

    def __init__(self, atom: FreeAtom, n_atoms: int) -> None:
        number = charge(atom.symbol)
        length = max(2 * COVALENT[min(number, len(COVALENT) - 1)], SHORTEST_BOND)
        self.mole = mole = atom.mole.copy()
        mole.atom = [(atom.symbol, (0, 0, length * k)) for k in range(n_atoms)]
        mole.spin = n_atoms * mole.spin % 2
        mole.build(dump_input=False, parse_arg=False, unit="bohr")
        eri = mole.intor("int2e", aosym="s8")
        coulomb, exchange = scf.hf.dot_eri_dm(eri, np.kron(np.eye(n_atoms), atom.density), hermi=1)
        with warnings.catch_warnings(action="ignore"):  # PySCF's, on the integrals of a GTH core
            energies, orbitals = levels(mole, scf.hf.get_hcore(mole) + coulomb - exchange / 2)
        filling = _filling(energies, mole.nelectron / 2)
        replaced = (number - atom.mole.nelectron) // 2
        self._valence = slice(n_atoms * max(chemcore_atm[number] - replaced, 0), None)
        self._occupied = (orbitals * np.sqrt(filling))[:, filling > 0]
        self._empty = (orbitals * np.sqrt(1 - filling))[:, filling < 1]
        gaps = energies[filling < 1] - energies[filling > 0][self._valence, None]
        self._gaps = np.maximum(gaps, LEAST_GAP).ravel()

        density = self._occupied @ self._occupied.T
        coulomb, exchange = scf.hf.dot_eri_dm(eri, density, hermi=1)
        self._repulsion = float(np.vdot(2 * coulomb - exchange, density))
        pair = self._occupied[:, self._valence], self._empty
        integrals = ao2mo.general(eri, pair * 2, compact=False)
        self._correlation = self._mp2(integrals)
        # The amplitudes of two electrons in one orbital, between basis functions.
        doubles = (integrals / np.add.outer(self._gaps, self._gaps)).reshape(gaps.shape * 2)
        self._doubles = self._empty @ np.einsum("iaib->iab", doubles) @ self._empty.T
        self._ladder = sum(
            np.vdot(each, scf.hf.dot_eri_dm(eri, each, hermi=1, with_j=False)[1])
            for each in self._doubles
        )

    def errors(self, auxiliary: list[Any]) -> tuple[float, float]:
        """The fit's error of the Hartree-Fock energy in hartree, and the size of its relative error
        of the correlation energy. The latter has MP2's, and that of the ladder t (ac|bd) t of
        coupled cluster, which needs products of two empty orbitals."""
        factors = _factors(self.mole, auxiliary)
        half = self._occupied.T @ factors
        mean_field = _fitted_repulsion(half @ self._occupied) - self._repulsion
        if not self._correlation:
            return mean_field, 0.0
        pairs = (half[:, self._valence] @ self._empty).reshape(len(half), -1)
        ladder = sum(np.vdot(factors @ each, each @ factors) for each in self._doubles)
        error = abs(self._mp2(pairs.T @ pairs) - self._correlation) + abs(ladder - self._ladder)
        return mean_field, error / -self._correlation

    def _mp2(self, integrals: Array) -> float:
        """The energy of opposite spins, from (ia|jb)."""
        return -float(np.sum(integrals**2 / np.add.outer(self._gaps, self._gaps)))


def levels(mole: gto.Mole, operator: Array) -> tuple[Array, Array]:
    """An operator's eigenvalues and eigenvectors, in a basis that may be linearly dependent."""
    basis = orthonormal_functions(mole.intor("int1e_ovlp"), DEPENDENT)
    values, vectors = np.linalg.eigh(basis.T @ operator @ basis)
    return values, basis @ vectors


def _filling(energies: Array, pairs: float) -> Array:
    """Each level's occupation from 0 to 1. A degenerate shell is filled evenly."""
    lowest_first = np.clip(pairs - np.arange(len(energies)), 0, 1)
    alike = np.abs(energies[:, None] - energies) < DEGENERATE
    return alike @ lowest_first / alike.sum(axis=1)


def _factors(mole: gto.Mole, auxiliary: list[Any]) -> Array:
    """L (naux, nao, nao), of which (pq|rs) = sum_P L_Ppq L_Prs is the fit."""
    fitting = df.make_auxmol(mole, {mole.atom_symbol(0): auxiliary})
    three_index = df.incore.aux_e2(mole, fitting).T
    return np.tensordot(
        orthonormal_functions(fitting.intor("int2c2e"), DEPENDENT).T, three_index, 1
    )


def _fitted_repulsion(factors: Array) -> float:
    """The Coulomb and exchange energy, from L (naux, nocc, nocc) in doubly occupied orbitals."""
    return float(2 * np.sum(np.trace(factors, axis1=1, axis2=2) ** 2) - np.sum(factors**2))
