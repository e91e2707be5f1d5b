"""Auxiliary basis sets for density fitting, each tried on its element's free atom."""

import re
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from pyscf.df import addons, autoaux

from dmet_mpi.errors import InputError
from dmet_mpi.input.files import Files
from dmet_mpi.input.findings import Findings, listed
from dmet_mpi.input.formats.nwchem import BasisFile
from dmet_mpi.input.spelling import fold
from dmet_mpi.input.systems.basis import lacking_elements, library_name, source_of
from dmet_mpi.input.systems.basis_library import Source, basis_name, display_name, load_basis
from dmet_mpi.integrals.fitting_error import FreeAtom

# Errors of an atom's energy, in hartree.
GOOD = 1e-3
GOOD_EXCHANGE = 2.5e-4  # exchange errs far more in a molecule than in its atoms
OTHER_CORE = 1e-2
USELESS = 1.0
DENSE = 1.6  # the ratio of even-tempered exponents, where PySCF's 2 is not enough
_FITTING = re.compile(r"fit|ri$|weigend|demon|ahlrichs")

Shells = list[Any]


@dataclass(frozen=True, eq=False)
class Element:
    """One element's orbital basis and core. Equal ones share their checks, as in a scan."""

    symbol: str
    name: Source
    ecp: Any = None
    pseudo: Any = None

    @property
    def shells(self) -> Shells:
        return load_basis(self.name, self.symbol)

    def __hash__(self) -> int:
        return hash(
            repr((self.symbol, library_name(self.name), self.shells, self.ecp, self.pseudo))
        )

    def __eq__(self, other: object) -> bool:
        return hash(self) == hash(other)

    def partner(self, kind: int) -> Shells:
        """PySCF's JK (0) or RI (1) partner of the basis, if it has one for this element."""
        family = re.sub(r"^(\d+\+*g).*", r"\1", library_name(self.name))  # Pople sets share one
        names = addons.DEFAULT_AUXBASIS.get(family)
        return load_basis(fold(names[kind]), self.symbol) if names else []

    def even_tempered(self, ratio: float = 2.0) -> Shells:
        return _plain(addons.aug_etb(FreeAtom(self.symbol, self.shells).mole, ratio)[self.symbol])

    def error(self, auxiliary: Shells) -> float:
        return _free_atom(self).fitting_error(auxiliary)


def usual_auxiliary_basis(element: Element) -> Shells:
    """PySCF's choice, unchecked."""
    return element.partner(0) or element.even_tempered()


@lru_cache(maxsize=128)
def default_auxiliary_basis(element: Element) -> tuple[Shells, float]:
    """The first of three that fits the atom well, or else the best of them; and its error."""
    tried = []
    for make in (
        lambda: usual_auxiliary_basis(element),
        lambda: load_basis(basis_name("def2-universal-jkfit"), element.symbol),
        lambda: element.even_tempered(DENSE),
    ):
        if shells := make():
            tried.append((shells, element.error(shells)))
            if abs(tried[-1][1]) < GOOD:
                break
    return min(tried, key=lambda each: abs(each[1]))


def auxiliary_bases(
    written: str | None, elements: list[Element], files: Files, findings: Findings
) -> dict[str, Shells]:
    """For the mean field: the set that the input names, or the default."""
    if written is None:
        found = {each.symbol: default_auxiliary_basis(each) for each in elements}
    else:
        named = named_auxiliary_basis(written, [e.symbol for e in elements], files, findings)
        found = {e.symbol: (named[e.symbol], e.error(named[e.symbol])) for e in elements}
    errors = {symbol: error for symbol, (_, error) in found.items()}
    if fault := _poor_fit(errors, GOOD_EXCHANGE if written else GOOD):
        fault += f"; {'use the default, or ' * bool(written)}name a JK-fitting set for this basis"
        if max(map(abs, errors.values())) > USELESS:
            raise InputError(fault)
        findings.warnings.append(f"system.density_fitting: {fault}")
    return {symbol: shells for symbol, (shells, _) in found.items()}


def named_auxiliary_basis(
    written: str, symbols: list[str], files: Files, findings: Findings, key: str = "density_fitting"
) -> dict[str, Shells]:
    names = dict.fromkeys(symbols, name := source_of(written, basis_name, files))
    if faults := lacking_elements(names):
        raise InputError(faults)
    if isinstance(name, str) and not _FITTING.search(name):
        findings.warnings.append(
            f"system.{key}: {display_name(name)} is not made for fitting densities, "
            "so the integrals may be poor; the default is a basis that is"
        )
    return {symbol: load_basis(name, symbol) for symbol in symbols}


def default_correlation_basis(element: Element, is_checked: bool = True) -> Shells:
    """PySCF's RI partner of a basis, or else one by AutoAux (Stoychev, Auer and Neese). Where the
    JK partner is made for another core, so is the RI partner."""
    partner = element.partner(1)
    if partner and not (is_checked and element.error(usual_auxiliary_basis(element)) < -OTHER_CORE):
        return partner
    # AutoAux takes the occupied shells from the symbol, and fails if an ECP's basis lacks one of
    # them. A lighter element then stands in.
    for symbol in (element.symbol, "Kr", "Ne"):
        with suppress(IndexError):
            return _plain(autoaux(FreeAtom(symbol, element.shells).mole)[symbol])
    return element.even_tempered(DENSE)


def object_warnings(mol: Any, auxiliary: Any) -> tuple[str, ...]:
    """The same check for the auxiliary basis of a user's PySCF object, which is kept regardless."""
    errors = {}
    for atom in np.flatnonzero(mol.atom_charges()):
        keys = mol.atom_symbol(atom), (symbol := mol.atom_pure_symbol(atom))
        shells, ecp, pseudo, fitting = (
            next((table[key] for key in keys if key in table), None)
            for table in (mol._basis, mol._ecp, mol._pseudo, auxiliary._basis)
        )
        if shells and fitting and keys[0] not in errors:
            own = Element(symbol, BasisFile("", {symbol: shells}), ecp, pseudo)
            errors[keys[0]] = own.error(fitting)
    fault = _poor_fit(errors, GOOD)
    return (f"{fault}; give density_fit() a JK-fitting set for this basis",) if fault else ()


def _poor_fit(errors: dict[str, float], highest: float) -> str:
    poor = {symbol: error for symbol, error in errors.items() if not -GOOD < error < highest}
    if not poor:
        return ""
    sizes = listed([f"{1e3 * error:+.2f} mEh for {symbol}" for symbol, error in poor.items()])
    cause = (
        "as a set for the Coulomb term alone does with exchange"
        if max(poor.values(), key=abs) > 0
        else "as a set for an ECP or for correlation does with a core"
    )
    return f"the auxiliary basis errs on the free atom by {sizes}, {cause}"


@lru_cache(maxsize=128)
def _free_atom(element: Element) -> FreeAtom:
    return FreeAtom(element.symbol, element.shells, element.ecp, element.pseudo)


def _plain(shells: Shells) -> Shells:
    return [[momentum, [float(exponent), 1.0]] for momentum, (exponent, _) in shells]
