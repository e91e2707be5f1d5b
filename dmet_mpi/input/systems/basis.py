"""A molecule's basis and ECP, element by element."""

import re
from collections.abc import Callable, Sequence
from typing import Any

from dmet_mpi.errors import InputError
from dmet_mpi.input.elements import NUCLEAR_CHARGE, element
from dmet_mpi.input.files import Files
from dmet_mpi.input.findings import Findings, listed, quoted
from dmet_mpi.input.formats.nwchem import BasisFile, read_basis_file
from dmet_mpi.input.spelling import fold
from dmet_mpi.input.systems.basis_library import (
    Source,
    basis_name,
    display_name,
    ecp_name,
    load_basis,
    load_ecp,
)

# Basis sets whose ECP is kept in another file, and that file's name.
_ECP_OF_FAMILY = {
    r"(?:ma)?def2.*": "def2svp",
    r"(?:aug)?ccpw?c?v.zpp(?:nr)?": "ccpvdzpp",
    r"(ccecp(?:he|reg|\d+)?)(?:aug)?ccpv.z": r"\1",
    r"bfdv.z": "bfd",
    r"qavgvszps": "ecpqvszp",
}
_VALENCE_FROM_RB = re.compile(r"def2|minao|^pob")
_RELATIVISTIC = re.compile(r"dk[h3]?$|^ano(rcc)?$")


def is_file_name(written: str) -> bool:
    """No name in the library has a dot or a slash."""
    return bool(re.fullmatch(r".*[./\\].*", written.strip()))


def source_of(written: str, look_up: Callable[[str], Source], files: Files | None) -> Source:
    return (
        files.read(read_basis_file, written)
        if files and is_file_name(written)
        else look_up(written)
    )


def choose_basis(
    given: str | dict[str, str],
    elements: Sequence[str],
    files: Files,
    look_up: Callable[[str], Source] = basis_name,
) -> dict[str, Source]:
    """Where each element's basis comes from."""
    names, _ = by_element(given, elements, look_up, files)
    faults = lacking_elements(names)
    if unnamed := [symbol for symbol in elements if symbol not in names]:
        faults.append(f"names no basis for {listed(unnamed)}; add one, or a `default`")
    if faults:
        raise InputError(faults)
    return names


def choose_ecp(
    given: str | dict[str, str] | None, elements: Sequence[str], files: Files
) -> dict[str, Any]:
    """The ECP of each element that gets one."""
    names, explicit = by_element(given or {}, elements, ecp_name, files)
    ecp = {symbol: load_ecp(name, symbol) for symbol, name in names.items()}
    if lacking := [symbol for symbol in names if symbol in explicit and not ecp[symbol]]:
        raise InputError(
            f"{display_name(names[symbol])} has no ECP for {symbol}; remove that entry"
            for symbol in lacking
        )
    return {symbol: terms for symbol, terms in ecp.items() if terms}


def check_cores(
    names: dict[str, Source], ecp: dict[str, Any], is_relativistic: bool = False
) -> list[str]:
    """Refuse a valence basis on a bare nucleus, or with another core: its energies mean nothing.

    Returns warnings on pairs that are only doubtful.
    """
    findings = Findings()
    if ecp and is_relativistic:
        raise InputError(
            'an ECP has relativity in it already, so system.relativity = "x2c" needs an '
            "all-electron basis such as ano-rcc or cc-pvdz-dk"
        )
    for symbol, name in names.items():
        if isinstance(name, BasisFile) and name.cartesian and name.shells[symbol][-1][0] > 1:
            findings.warnings.append(
                f"system.basis: {name.name} says CARTESIAN, but spherical functions are used"
            )
        partner = _partner_ecp(name, symbol)
        basis = f"the basis {display_name(name)} of {symbol}"
        cure = f'set ecp = "{display_name(partner)}"' if partner else "name its ECP"
        if not partner and not lacks_core(name, symbol):
            if symbol in ecp and ecp[symbol][0] > 0:
                findings.warnings.append(
                    f"system.ecp: {symbol} gets an ECP, but {basis} is made for all electrons"
                )
            elif (
                not is_relativistic
                and _RELATIVISTIC.search(library_name(name))
                and NUCLEAR_CHARGE[symbol] > NUCLEAR_CHARGE["Ar"]
            ):
                findings.warnings.append(
                    f"system.basis: {basis} is contracted for a relativistic Hamiltonian, "
                    'and the one used here is not; set system.relativity = "x2c"'
                )
        elif symbol not in ecp:
            findings.faults.append(
                f"{basis} is made for an ECP; {cure}, or use an all-electron basis"
            )
        elif partner and (core := load_ecp(partner, symbol)[0]) != ecp[symbol][0]:
            findings.faults.append(
                f"{basis} is made for a core of {core} electrons, "
                f"but this ECP replaces {ecp[symbol][0]}; {cure}"
            )
    findings.raise_faults()
    return findings.warnings


def by_element(
    given: str | dict[str, str],
    elements: Sequence[str],
    look_up: Callable[[str], Source],
    files: Files | None,
) -> tuple[dict[str, Source], set[str]]:
    """Each element's library name, and the elements that the input names themselves."""
    table: dict[str, Source] = {}
    findings = Findings()
    entries = {"default": given} if isinstance(given, str) else given
    if len(entries) > len(NUCLEAR_CHARGE) + 1:
        raise InputError("has more entries than there are elements")
    for key, written in entries.items():
        symbol = "default" if fold(key) == "default" else element(key)
        if symbol is None or not (key.strip().isalpha() or key.strip().isdigit()):
            findings.faults.append(f"{quoted(key)} is neither an element's symbol nor `default`")
        elif symbol in table:
            findings.faults.append(f"{symbol} is given twice; keep one")
        else:
            with findings.collect():
                table[symbol] = source_of(written, look_up, files)
    findings.raise_faults()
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


def _partner_ecp(name: Source, symbol: str) -> Source | None:
    """The name of the ECP that a basis was made for, if this element has one there."""
    families = (
        (re.fullmatch(family, library_name(name)), ecp) for family, ecp in _ECP_OF_FAMILY.items()
    )
    candidates = [name, *(found.expand(ecp) for found, ecp in families if found)]
    return next((candidate for candidate in candidates if load_ecp(candidate, symbol)), None)


def lacks_core(name: Source, symbol: str) -> bool:
    """For valence sets whose ECP PySCF does not ship: can the basis not hold a 1s orbital?"""
    charge = NUCLEAR_CHARGE[symbol]
    if _VALENCE_FROM_RB.search(library_name(name)) and charge >= NUCLEAR_CHARGE["Rb"]:
        return True
    # Even STO-3G's tightest exponent is 2 Z^2.
    rows = (row for shell in load_basis(name, symbol) if shell[0] == 0 for row in shell[1:])
    tightest = max((row[0] for row in rows if not isinstance(row, int)), default=0.0)
    return charge > 2 and tightest < charge**2
