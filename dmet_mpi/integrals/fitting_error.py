"""How well an auxiliary basis fits the Coulomb and exchange energy of one atom."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
from pyscf import df, gto, scf
from pyscf.data.elements import charge
from scipy.linalg import eigh

from dmet_mpi.common import Array

IN_USE = 0.05  # the electrons in an orbital of the free atom from which its shell counts as open
DEPENDENT = 1e-10  # an eigenvalue of the auxiliary functions' Coulomb metric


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
        orbitals, fitting = self._orbitals, df.make_auxmol(self.mole, {self.symbol: auxiliary})
        weights, functions = np.linalg.eigh(fitting.intor("int2c2e"))
        kept = weights > DEPENDENT
        three_index = orbitals.T @ df.incore.aux_e2(self.mole, fitting).T @ orbitals
        factors = three_index.T @ (functions[:, kept] / np.sqrt(weights[kept]))
        return float(2 * np.sum(np.trace(factors) ** 2) - np.sum(factors**2) - self._repulsion)

    @cached_property
    def _repulsion(self) -> float:
        coulomb, exchange = scf.hf.get_jk(self.mole, density := self._orbitals @ self._orbitals.T)
        return float(np.vdot(2 * coulomb - exchange, density))

    @cached_property
    def _orbitals(self) -> Array:
        """From the spherical Hartree-Fock atom. Where PySCF has none, as for a few ECPs, they are
        the lowest orbitals of the bare nucleus or core."""
        overlap = self.mole.intor("int1e_ovlp")
        try:
            with warnings.catch_warnings(action="ignore"):
                density = scf.hf.init_guess_by_atom(self.mole)
            electrons, orbitals = eigh(overlap @ density @ overlap, overlap)
            return orbitals[:, electrons > IN_USE]
        except (AssertionError, RuntimeError, ValueError, LookupError, TypeError):
            weights, functions = np.linalg.eigh(overlap)
            basis = functions[:, weights > DEPENDENT] / np.sqrt(weights[weights > DEPENDENT])
            levels = np.linalg.eigh(basis.T @ scf.hf.get_hcore(self.mole) @ basis)[1]
            return basis @ levels[:, : (self.mole.nelectron + 1) // 2]
