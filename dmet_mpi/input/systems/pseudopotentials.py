"""GTH pseudopotentials, and the basis sets that are made for them, by their names in PySCF."""

import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from pyscf.gto import basis as library
from pyscf.pbc.gto import basis as periodic_library

from dmet_mpi.errors import InputError
from dmet_mpi.input.elements import NUCLEAR_CHARGE
from dmet_mpi.input.files import Files
from dmet_mpi.input.findings import listed, quoted
from dmet_mpi.input.formats.nwchem import BasisFile
from dmet_mpi.input.spelling import advice, fold
from dmet_mpi.input.systems.basis import by_element, choose_basis
from dmet_mpi.input.systems.basis_library import Source, basis_name, display_name, load_basis
from dmet_mpi.input.systems.basis_purpose import lacks_core

_VALENCE = re.compile(r"(.*?)(?:q(\d{1,2}))?")  # a folded name, and the electrons of its -q12
_BASIS_FOLDER = Path(periodic_library.__file__).parent


def crystal_basis(given: Any, elements: Sequence[str], files: Files) -> dict[str, Source]:
    def look_up(written: str) -> Source:
        if "gth" not in fold(written):
            return basis_name(written)
        name, electrons = _known(written, library.GTH_ALIAS)
        found = BasisFile(name, _loaded(library.load, name, elements))
        if electrons and electrons not in (_made_for(found, symbol) for symbol in found.shells):
            raise InputError(f"{name} is made for {electrons} valence electrons on no element here")
        return found

    return choose_basis(given, elements, files, look_up)


def choose_pseudo(
    written: str | dict[str, str] | None, names: dict[str, Source], is_checked: bool = True
) -> dict[str, Any]:
    """By element. Refuses a basis that does not suit it, or its absence."""
    made_for_one = [s for s, name in names.items() if display_name(name).startswith("gth-")]
    if written is None:
        if made_for_one:
            raise InputError(
                f"is missing, and the basis of {listed(made_for_one)} is made for a "
                'pseudopotential; set pseudo = "gth-pade" or the like'
            )
        return {}
    chosen = by_element(written, list(names), str, None)[0]
    pseudo, asked = {}, dict[str, bool]()
    for symbol, source in names.items():
        if symbol not in chosen:
            raise InputError(f"names no pseudopotential for {symbol}; add one, or a `default`")
        name, electrons = _known(text := str(chosen[symbol]), library.PP_ALIAS)
        needed = _made_for(source, symbol) if is_checked else None
        pseudo[symbol] = _variant(name, symbol, electrons, needed)
        if electrons:
            asked[text] = asked.get(text, False) or sum(pseudo[symbol][0]) == electrons
    for text in (text for text, is_met in asked.items() if not is_met):
        raise InputError(f"{quoted(text)} has so many valence electrons for no element here")
    for symbol, source in names.items():
        has_core = sum(pseudo[symbol][0]) < NUCLEAR_CHARGE[symbol]
        is_valence = isinstance(source, BasisFile) and lacks_core(symbol, source.shells[symbol])
        if has_core and symbol not in made_for_one and not is_valence:
            raise InputError(
                f"the basis {display_name(source)} of {symbol} does not suit a GTH "
                'pseudopotential; use one such as "gth-dzvp", or remove pseudo'
            )
    return pseudo


def _variant(name: str, symbol: str, asked: int | None, needed: int | None) -> Any:
    """The pseudopotential with the valence electrons that are `asked`, if the element has one;
    or else with those that its basis has `needed`; or else the default."""

    def load(electrons: int | None) -> Any:
        suffix = f"-q{electrons}" if electrons else ""
        found = _loaded(library.load_pseudo, name + suffix, [symbol]).get(symbol)
        return found if found and electrons in (None, sum(found[0])) else None

    if not (default := load(None)):
        raise InputError(f"{name} has nothing for {symbol}")
    is_suited = needed in (None, sum(default[0]))
    found = (asked and load(asked)) or (default if is_suited else load(needed) or default)
    if needed not in (None, sum(found[0])):
        raise InputError(
            f"{name} leaves {symbol} {sum(found[0])} valence electrons, but its basis is made for "
            f"{needed}; choose a pair that agrees"
        )
    return found


def _made_for(source: Source, symbol: str) -> int | None:
    """The valence electrons of one of PySCF's GTH sets. Only CP2K's files beside it state them,
    and there the set is known by its first exponent."""
    if not display_name(source).startswith("gth-") or not (shells := load_basis(source, symbol)):
        return None
    entry = re.compile(rf"^ *{symbol} +\S.*?-q(\d+).*\n.*\n.*\n *([\d.]+)", re.MULTILINE)
    paths = (_BASIS_FOLDER / name for name in ("BASIS_MOLOPT", "GTH_BASIS_SETS"))
    found = (match for path in paths if path.exists() for match in entry.finditer(path.read_text()))
    return next((int(m[1]) for m in found if abs(float(m[2]) - shells[0][1][0]) < 1e-8), None)


def _known(written: str, aliases: dict[str, str]) -> tuple[str, int | None]:
    """PySCF's name, also for CP2K's with GTH at its end, and the valence electrons that it asks."""
    parts = _VALENCE.fullmatch(fold(written))
    if (
        not parts
        or (key := "gth" * ("gth" in parts[1]) + parts[1].replace("gth", "")) not in aliases
    ):
        names = dict.fromkeys(file.removesuffix(".dat") for file in aliases.values())
        raise InputError(f"{quoted(written)} is unknown; {advice(written, names)}")
    return aliases[key].removesuffix(".dat"), int(parts[2]) if parts[2] else None


def _loaded(load: Callable[[str, str], Any], name: str, elements: Sequence[str]) -> dict[str, Any]:
    found = {}
    for symbol in elements:
        try:
            with warnings.catch_warnings(action="ignore"):
                found[symbol] = load(name, symbol)
        except RuntimeError:  # it has nothing for this element
            continue
    return found
