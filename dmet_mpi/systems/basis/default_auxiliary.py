"""An element's default auxiliary basis sets. They depend on its basis alone, not on a geometry."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from pyscf import gto
from pyscf.df import addons, autoaux

from dmet_mpi.integrals.fitting_error import FreeAtom, Trial
from dmet_mpi.spelling import fold
from dmet_mpi.systems.basis.library import Shells, count_functions, shipped_basis
from dmet_mpi.systems.elements import NUCLEAR_CHARGE

# Errors of a free atom's energy, in hartree.
GOOD = 1e-3
OTHER_CORE = 1e-2
# A set that was not optimised for the basis must do as well as most that were: they err by less
# than this in hartree on a bond, and by less than this part of the correlation energy.
BOND, CORRELATION = 1e-4, 5e-3
# Published partners reach 1.5 % of a free atom's correlation energy, and do better in molecules.
POOR_PARTNER = 1.75e-2
# The primitive functions of all atoms of a trial, up to which it takes a fraction of a second.
AFFORDABLE = 100
DENSE = 1.6  # the ratio of even-tempered exponents, where PySCF's 2 is not enough
# Polarisation exponents over the smallest valence one; cc-pVTZ has 3.8 and 14 for hydrogen.
POLARIZING = (2.0, 6.0)


@dataclass(frozen=True, eq=False)
class Element:
    """One element's orbital basis and core. Equal ones share their checks, as in a scan."""

    symbol: str
    shells: Shells
    name: str = ""  # of the basis in the library, by which its partners are found
    ecp: Any = None
    pseudo: Any = None

    def __hash__(self) -> int:
        return hash(repr(self))

    def __eq__(self, other: object) -> bool:
        return hash(self) == hash(other)

    @property
    def electrons(self) -> int:
        """Those of the neutral atom, less the ones that its ECP or pseudopotential replaces."""
        if self.pseudo:
            return sum(self.pseudo[0])
        return NUCLEAR_CHARGE[self.symbol] - (self.ecp[0] if self.ecp else 0)

    def partner(self, kind: int) -> Shells:
        """PySCF's JK (0) or RI (1) partner of the basis, if it has one for this element."""
        family = re.sub(r"^(\d+\+*g).*", r"\1", self.name)  # Pople sets share one
        name = addons.DEFAULT_AUXBASIS.get(family, (None, None))[kind]
        return shipped_basis(fold(name), self.symbol) if name else []

    def even_tempered(self, ratio: float = 2.0) -> Shells:
        return _plain(addons.aug_etb(FreeAtom(self.symbol, self.shells).mole, ratio)[self.symbol])

    def error(self, auxiliary: Shells) -> float:
        return _free_atom(self).fitting_error(auxiliary)


@lru_cache(maxsize=128)
def default_auxiliary_basis(element: Element, correlates: bool) -> Shells:
    """For the mean field. `correlates` says that there is no other set for the correlation."""
    usual = free_atom_auxiliary_basis(element)
    is_partner = usual == element.partner(0) and abs(element.error(usual)) < GOOD
    if is_partner and not (correlates and _correlates_poorly(element, usual)):
        return usual

    def candidates() -> Iterator[Shells]:
        yield from (usual, _universal(element))
        yield _generated(element, _polarized(element))
        yield _generated(element, gto.uncontract(_polarized(element)))

    return _first_good(candidates(), lambda shells: _excess(element, shells, correlates))


@lru_cache(maxsize=128)
def default_correlation_basis(element: Element) -> Shells:
    """The basis's RI partner, if it fits the atom's correlation, or else a generated set."""
    usual = free_atom_correlation_basis(element)
    if usual == element.partner(1) and not _correlates_poorly(element, usual):
        return usual
    return _generated(element, _polarized(element))


def usual_auxiliary_basis(element: Element) -> Shells:
    """PySCF's choice, unchecked."""
    return element.partner(0) or element.even_tempered()


def usual_correlation_basis(element: Element) -> Shells:
    """PySCF's RI partner, unchecked, or else a generated set."""
    return element.partner(1) or _generated(element, element.shells)


def free_atom_auxiliary_basis(element: Element) -> Shells:
    """The choice by the free atom's Coulomb and exchange energy alone."""
    candidates = usual_auxiliary_basis(element), _universal(element), element.even_tempered(DENSE)
    return _first_good(iter(candidates), lambda shells: abs(element.error(shells)) / GOOD)


def free_atom_correlation_basis(element: Element) -> Shells:
    """PySCF's RI partner of a basis, or else a generated set. Where the JK partner is made for
    another core, so is the RI partner."""
    partner = element.partner(1)
    if partner and element.error(usual_auxiliary_basis(element)) >= -OTHER_CORE:
        return partner
    return _generated(element, element.shells)


def _first_good(candidates: Iterator[Shells], excess: Callable[[Shells], float]) -> Shells:
    """The first set whose error over its tolerance is below 1, or else the best of them."""
    tried = []
    for shells in filter(None, candidates):
        tried.append((excess(shells), shells))
        if tried[-1][0] < 1:
            break
    return min(tried, key=lambda each: each[0])[1]


def _excess(element: Element, auxiliary: Shells, correlates: bool) -> float:
    """A set's largest error over its tolerance, on the largest trial that is affordable."""
    if bonded := _trial(element, 2):
        mean_field, correlation = bonded.errors(auxiliary)
    elif _highest(auxiliary) < 3:  # bonds between such atoms need f functions
        return float("inf")
    else:
        atom = _trial(element, 1) if correlates else None
        mean_field, correlation = element.error(auxiliary), atom.errors(auxiliary)[1] if atom else 0
    return max(abs(mean_field) / BOND, correlates * correlation / CORRELATION)


def _correlates_poorly(element: Element, partner: Shells) -> bool:
    """A set without a higher angular momentum than the basis, as helium's, gets less trust."""
    bound = POOR_PARTNER if _highest(partner) > _highest(element.shells) else CORRELATION
    atom = _trial(element, 1)
    return atom is not None and atom.errors(partner)[1] > bound


def _highest(shells: Shells) -> int:
    return max(shell[0] for shell in shells)


def _universal(element: Element) -> Shells:
    return shipped_basis("def2universaljkfit", element.symbol)


def _polarized(element: Element) -> Shells:
    """The basis, with polarisation functions if it has none. A set that is generated from it can
    then fit products of functions on two atoms, which have higher angular momenta than on one."""
    highest = _highest(element.shells)
    if highest > (NUCLEAR_CHARGE[element.symbol] > 2):
        return element.shells
    smallest = min(shell[-1][0] for shell in gto.uncontract(element.shells) if shell[0] == highest)
    return element.shells + [[highest + 1, [factor * smallest, 1.0]] for factor in POLARIZING]


def _generated(element: Element, shells: Shells) -> Shells:
    """By AutoAux (Stoychev, Auer and Neese, JCTC 13, 554)."""
    # AutoAux takes the occupied shells from the symbol, and fails if an ECP's basis lacks one of
    # them. A lighter element then stands in.
    for symbol in (element.symbol, "Kr", "Ne"):
        with suppress(IndexError):
            return _plain(autoaux(FreeAtom(symbol, shells).mole)[symbol])
    return element.even_tempered(DENSE)


@lru_cache(maxsize=128)
def _free_atom(element: Element) -> FreeAtom:
    return FreeAtom(element.symbol, element.shells, element.ecp, element.pseudo)


@lru_cache(maxsize=8)
def _trial(element: Element, n_atoms: int) -> Trial | None:
    primitives = count_functions(gto.uncontract(element.shells))
    return Trial(_free_atom(element), n_atoms) if n_atoms * primitives <= AFFORDABLE else None


def _plain(shells: Shells) -> Shells:
    return [[momentum, [float(exponent), 1.0]] for momentum, (exponent, _) in shells]
