"""Basis sets and ECPs by name: those that PySCF ships, and else those of the Basis Set Exchange.

PySCF's own loaders take a name for a path, or for text to evaluate. Here a name only ever selects
an entry of a library's table, and PySCF's parsers see nothing but the files in its own folder.
basis_set_exchange is imported only where PySCF lacks something.
"""

import importlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from pyscf.gto import basis as library
from pyscf.gto.basis import parse_nwchem, parse_nwchem_ecp
from pyscf.lib.exceptions import BasisNotFoundError

from dmet_mpi.errors import InputError
from dmet_mpi.spelling import fold, nearest, quoted
from dmet_mpi.systems.basis.nwchem import BasisFile, parse_basis

Source = str | BasisFile  # a name in the library, or a user's file
LookUp = Callable[[str], Source]  # from what a user writes; it raises an `InputError`
Shells = list[Any]  # each is [l, *rows of (exponent, *coefficients)]

_FOLDER = Path(library.__file__).parent
_ENTRIES = {
    fold(name): (entry,) if isinstance(entry, str) else tuple(entry)
    for name, entry in library.ALIAS.items()
}
_POPLE = re.compile(r"(6311?)(\+{0,2})g\(([23]?d)(f?)(?:,([23]?p)(d?))?\)")
_TIGHT_D = re.compile(r"v\(?([dtq56])\+d\)?z")  # cc-pV(D+d)Z is the library's ccpvdpdz


def basis_name(written: str) -> str:
    """The library's name for a basis, or an `InputError` with the nearest one."""
    name = _key(written)
    if (
        name in _ENTRIES
        and _has_basis(name)
        or _POPLE.fullmatch(name)
        or _is_published(name, "gto")
    ):
        return name
    raise _unknown(written, "a basis", _has_basis, "gto")


def ecp_name(written: str) -> str:
    name = _key(written)
    if _has_ecp(name) or _is_published(name, "scalar_ecp"):
        return name
    raise _unknown(written, "an ECP", _has_ecp, "scalar_ecp")


def load_basis(name: Source, symbol: str) -> Shells:
    """An element's shells; empty where the basis lacks the element."""
    if isinstance(name, BasisFile):
        return name.shells.get(symbol, [])
    return shipped_basis(name, symbol) or _published(name, symbol).shells.get(symbol, [])


def load_ecp(name: Source, symbol: str) -> list[Any]:
    """[core electrons, terms]; empty where the name has no ECP for the element."""
    if isinstance(name, BasisFile):
        return name.ecps.get(symbol, [])
    found = shipped_ecp(name, symbol)
    if found or _has_ecp(name) and (not _has_basis(name) or shipped_basis(name, symbol)):
        return found
    return _published(name, symbol).ecps.get(symbol, [])


def shipped_basis(name: str, symbol: str) -> Shells:
    shells: Shells = []
    for entry in _files(name, symbol):
        if not entry.endswith(".dat"):
            return list(getattr(importlib.import_module(f"{library.__name__}.{entry}"), symbol, []))
        if not (part := _shells(entry, symbol)):
            return []
        shells += part
    return shells


@cache
def shipped_ecp(name: str, symbol: str) -> list[Any]:
    if not _has_ecp(name):
        return []
    try:
        return parse_nwchem_ecp.load(str(_FOLDER / _ENTRIES[name][0]), symbol)
    except BasisNotFoundError:  # PySCF cannot parse a few entries of its own files
        return []


def count_functions(shells: Shells) -> int:
    """The number of spherical functions."""
    return sum((2 * shell[0] + 1) * (len(shell[-1]) - 1) for shell in shells)


def display_name(name: Source) -> str:
    """A library name with its usual hyphens, which its file's name has."""
    if isinstance(name, BasisFile):
        return name.name
    if name not in _ENTRIES and name in _catalogue():
        return _catalogue()[name]["display_name"].lower()
    stems = (Path(entry).stem.lower() for entry in _ENTRIES.get(name, ()))
    spellings = (s for stem in stems for s in (stem, re.sub("gs+$", _stars, stem)))
    return next((spelling for spelling in spellings if fold(spelling) == name), name)


def _key(written: str) -> str:
    return _TIGHT_D.sub(r"v\1pdz", fold(written))


@cache
def _catalogue() -> dict[str, Any]:
    import basis_set_exchange

    return {_key(each["display_name"]): each for each in basis_set_exchange.get_metadata().values()}


def _is_published(name: str, kind: str) -> bool:
    return name in _catalogue() and kind in _catalogue()[name]["function_types"]


@cache
def _published(name: str, symbol: str) -> BasisFile:
    """One element of a set, just as from the file that the Basis Set Exchange gives for it."""
    import basis_set_exchange

    try:
        title = _catalogue()[name]["display_name"]
        text = basis_set_exchange.get_basis(title, symbol, fmt="nwchem", header=False)
    except KeyError:  # it lacks the name or the element
        return BasisFile(name)
    return parse_basis(text, title)


def _stars(ending: re.Match[str]) -> str:
    return ending[0].replace("s", "*")


def _files(name: str, symbol: str) -> tuple[str, ...]:
    if name in _ENTRIES or not (pople := _POPLE.fullmatch(name)):
        return _ENTRIES.get(name, ())
    family, diffuse = pople[1], pople[2]
    added = pople.group(5, 6) if symbol in ("H", "He") else pople.group(3, 4)
    polarization = (f"pople-basis/6-{family[1:]}G-polarization-{s}.dat" for s in added if s)
    return (*_ENTRIES[f"{family}{diffuse}g"], *polarization)


@cache
def _shells(file: str, symbol: str) -> Shells:
    try:
        return parse_nwchem.load(str(_FOLDER / file), symbol, optimize=False)
    except (BasisNotFoundError, FileNotFoundError):
        return []


def _has_basis(name: str) -> bool:
    """False for the entries that hold only potentials."""
    return not re.fullmatch(r"ecp.*|sap.*|bfd(pp)?|ccecp(he|reg|\d+)?", name)


@cache
def _has_ecp(name: str) -> bool:
    if name not in _ENTRIES:
        return False
    file = _FOLDER / _ENTRIES[name][0]
    return file.suffix == ".dat" and file.is_file() and b" nelec " in file.read_bytes().lower()


def _unknown(written: str, what: str, is_shipped: Callable[[str], bool], kind: str) -> InputError:
    names = [*filter(is_shipped, _ENTRIES), *(n for n in _catalogue() if _is_published(n, kind))]
    # A part in brackets makes another basis, as def2-SV(P) is beside def2-SVP: it is no misprint.
    close = None if re.search(r"[(\[']|\+d", written, re.IGNORECASE) else nearest(written, names)
    cure = (
        f"did you mean {display_name(close)}?"
        if close
        else "give it as a file in NWChem's format, whose name needs its suffix or its folder"
    )
    if "gth" in fold(written):
        cure = 'GTH sets are for crystals; a molecule takes one such as "def2-svp" or "cc-pvdz"'
    return InputError(
        f"{quoted(written)} is not the name of {what} in PySCF or the Basis Set Exchange; {cure}"
    )
