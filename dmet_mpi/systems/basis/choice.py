"""The basis and the ECP of each element, and whether the two suit each other."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.spelling import fold, listed, quoted
from dmet_mpi.systems.basis.default_auxiliary import Element
from dmet_mpi.systems.basis.library import (
    LookUp,
    Source,
    count_functions,
    display_name,
    load_basis,
    load_ecp,
    shipped_basis,
    shipped_ecp,
)
from dmet_mpi.systems.basis.nwchem import BasisFile
from dmet_mpi.systems.basis.purpose import is_contracted, lacks_core, relativistic_bias, suits_ecp
from dmet_mpi.systems.elements import NUCLEAR_CHARGE, element

# Basis sets whose ECP is kept in another file, and that file's name.
_ECP_OF_FAMILY = {
    r"(?:ma)?def2.*": "def2svp",
    r"(?:aug)?ccpw?c?v.zpp(?:nr)?": "ccpvdzpp",
    r"(ccecp(?:he|reg|\d+)?)(?:aug)?ccpv.z": r"\1",
    r"bfdv.z": "bfd",
    r"qavgvszps": "ecpqvszp",
}
# Hartree that the other Hamiltonian's contraction costs an atom. The first is passed after argon,
# and the second in the 3d series, where relativity begins to matter to chemistry.
DOUBTFUL_BIAS, WRONG_BIAS = 0.45, 1.0


def choose_basis(
    given: str | dict[str, str], elements: Sequence[str], look_up: LookUp
) -> dict[str, Source]:
    """Where each element's basis comes from."""
    names, _ = by_element(given, elements, look_up)
    faults = lacking_elements(names)
    if unnamed := [symbol for symbol in elements if symbol not in names]:
        faults.append(f"names no basis for {listed(unnamed)}; add one, or a `default`")
    if faults:
        raise InputError(faults)
    return names


def choose_ecp(
    given: str | dict[str, str] | None, elements: Sequence[str], look_up: LookUp
) -> dict[str, Any]:
    """The ECP of each element that gets one."""
    names, explicit = by_element(given or {}, elements, look_up)
    ecp = {symbol: load_ecp(name, symbol) for symbol, name in names.items()}
    if lacking := [symbol for symbol in names if symbol in explicit and not ecp[symbol]]:
        raise InputError(
            f"{display_name(names[symbol])} has no ECP for {symbol}; remove that entry"
            for symbol in lacking
        )
    return {symbol: terms for symbol, terms in ecp.items() if terms}


def own_ecp(names: dict[str, Source]) -> dict[str, Any]:
    """The ECPs that these basis sets come with."""
    ecp = {}
    for symbol, name in names.items():
        is_valence = lacks_core(symbol, load_basis(name, symbol))
        if partner := _partner_ecp(name, symbol, is_valence):
            ecp[symbol] = load_ecp(partner, symbol)
        elif is_valence:
            raise InputError(f"{display_name(name)} is made for an ECP of {symbol}, but has none")
    return ecp


def check_cores(
    names: dict[str, Source], ecp: dict[str, Any], relativity: str | None, is_strict: bool
) -> list[str]:
    """Refuse a basis that is made for another core or Hamiltonian: its energies mean nothing.

    `relativity` is None for a crystal, which takes neither X2C nor an ECP. Returns warnings on what
    is only doubtful, and on the rest too unless `is_strict`.
    """
    if ecp and relativity == "x2c":
        raise InputError(
            'system.ecp: an ECP has relativity in it already, so system.relativity = "x2c" needs '
            "an all-electron basis such as ano-rcc or cc-pvdz-dk"
        )
    faults, warnings = [], []
    for symbol, name in names.items():
        shells, basis = load_basis(name, symbol), f"the basis {display_name(name)} of {symbol}"
        if isinstance(name, BasisFile) and name.cartesian and shells[-1][0] > 1:
            warnings.append(
                f"system.basis: {name.name} says CARTESIAN, but spherical functions are used"
            )
        if fault := _core_fault(name, symbol, ecp.get(symbol)):
            faults.append(
                f"system.ecp: {basis} {fault}"
                if relativity
                else f"system.pseudo: {basis} is made for an ECP, which crystals do not take; use "
                "a GTH basis and pseudopotential"
            )
        elif symbol not in ecp and NUCLEAR_CHARGE[symbol] > NUCLEAR_CHARGE["Ar"]:
            cost = relativistic_bias(symbol, shells) * (-1 if relativity == "x2c" else 1)
            if cost > DOUBTFUL_BIAS:
                (faults if cost > WRONG_BIAS else warnings).append(
                    f"system.basis: {basis} {_contraction_fault(relativity, cost)}"
                )
    if faults and is_strict:
        raise InputError(faults)
    return faults + warnings


def _core_fault(name: Source, symbol: str, ecp: Any) -> str:
    """The end of a sentence on a basis that does not suit this ECP, or its absence."""
    shells = load_basis(name, symbol)
    is_valence = lacks_core(symbol, shells)
    partner = _partner_ecp(name, symbol, is_valence)
    cure = f'set ecp = "{display_name(partner)}"' if partner else "name its ECP"
    if not ecp:
        needs_one = partner or is_valence
        return f"is made for an ECP; {cure}, or use an all-electron basis" if needs_one else ""
    replaces = f"but this ECP replaces {ecp[0]}"
    if partner:
        core = load_ecp(partner, symbol)[0]
        return f"is made for a core of {core} electrons, {replaces}; {cure}" * (core != ecp[0])
    if ecp[0] and not is_valence and is_contracted(shells):
        return (
            f"is contracted for all electrons, {replaces}; use the ECP's own basis, or let ecp be "
            f"a table without {symbol}"
        )
    if not suits_ecp(symbol, shells, ecp):
        return f"is made for a larger core, {replaces} electrons; name its own ECP"
    return ""


def _contraction_fault(relativity: str | None, cost: float) -> str:
    if relativity == "x2c":
        return (
            f"is contracted without relativity, which costs X2C about {cost:.1f} hartree an atom; "
            "use one such as cc-pvdz-dk, x2c-svpall or ano-rcc, or remove system.relativity"
        )
    cure = 'set system.relativity = "x2c"' if relativity else "crystals have none, so use another"
    return (
        f"is contracted for a relativistic Hamiltonian, and loses about {cost:.1f} hartree an atom "
        f"without one; {cure}"
    )


def by_element(
    given: str | dict[str, str], elements: Sequence[str], look_up: LookUp
) -> tuple[dict[str, Source], set[str]]:
    """Each element's library name, and the elements that the input names themselves."""
    table: dict[str, Source] = {}
    faults = []
    entries = {"default": given} if isinstance(given, str) else given
    if len(entries) > len(NUCLEAR_CHARGE) + 1:
        raise InputError("has more entries than there are elements")
    for key, written in entries.items():
        symbol = "default" if fold(key) == "default" else element(key)
        if symbol is None or not (key.strip().isalpha() or key.strip().isdigit()):
            faults.append(f"{quoted(key)} is neither an element's symbol nor `default`")
        elif symbol in table:
            faults.append(f"{symbol} is given twice; keep one")
        else:
            try:
                table[symbol] = look_up(written)
            except InputError as error:
                faults += error.faults
    if faults:
        raise InputError(dict.fromkeys(faults))
    names = {symbol: table.get(symbol, table.get("default")) for symbol in elements}
    return {symbol: name for symbol, name in names.items() if name}, set(table)


def lacking_elements(names: dict[str, Source]) -> list[str]:
    return [
        f"{display_name(name)} has no functions for {symbol}; choose a basis that has"
        for symbol, name in names.items()
        if not load_basis(name, symbol)
    ]


def library_name(name: Source) -> str:
    return name if isinstance(name, str) else ""


def _partner_ecp(name: Source, symbol: str, is_valence: bool) -> Source | None:
    """The name of the ECP that a basis comes with, if this element has one there."""
    written = library_name(name)
    families = ((re.fullmatch(family, written), ecp) for family, ecp in _ECP_OF_FAMILY.items())
    candidates = [name, *(found.expand(ecp) for found, ecp in families if found)]
    shipped = next((each for each in candidates if shipped_ecp(library_name(each), symbol)), None)
    if shipped or shipped_basis(written, symbol) and not is_valence:
        return shipped  # without importing the Basis Set Exchange
    return next((each for each in candidates if load_ecp(each, symbol)), None)


def elements_of(
    names: dict[str, Source], ecp: dict[str, Any], pseudo: dict[str, Any]
) -> list[Element]:
    return [
        Element(
            symbol,
            load_basis(name, symbol),
            library_name(name),
            ecp.get(symbol),
            pseudo.get(symbol),
        )
        for symbol, name in names.items()
    ]


def atom_sizes(elements: Sequence[Element], symbols: Sequence[str]) -> Array:
    """The number of functions on each atom, which is 0 where its element has no basis."""
    functions = {each.symbol: count_functions(each.shells) for each in elements}
    return np.array([functions.get(symbol, 0) for symbol in symbols])
