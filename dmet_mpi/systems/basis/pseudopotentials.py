"""GTH pseudopotentials, and the basis sets that are made for them, by their names in PySCF."""

import re
import warnings
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from pyscf.gto import basis as library
from pyscf.pbc.gto import basis as periodic_library

from dmet_mpi.errors import InputError
from dmet_mpi.spelling import advice, fold, listed, quoted
from dmet_mpi.systems.basis.choice import by_element
from dmet_mpi.systems.basis.library import Source, basis_name, display_name, load_basis
from dmet_mpi.systems.basis.nwchem import BasisFile
from dmet_mpi.systems.basis.purpose import lacks_core
from dmet_mpi.systems.elements import NUCLEAR_CHARGE

_VALENCE = re.compile(r"(.*?)(?:q(\d{1,2}))?")  # a folded name, and the electrons of its -q12
_BASIS_FOLDER = Path(periodic_library.__file__).parent


def crystal_basis_name(written: str, elements: Sequence[str]) -> Source:
    """As `basis_name`, which lacks the GTH sets."""
    if "gth" not in fold(written):
        return basis_name(written)
    name, electrons = _known(written, library.GTH_ALIAS)
    found = BasisFile(name, _loaded(library.load, name, elements))
    if electrons and electrons not in (_made_for(found, symbol) for symbol in found.shells):
        raise InputError(f"{name} is made for {electrons} valence electrons on no element here")
    return found


def choose_pseudo(
    written: str | dict[str, str] | None, names: dict[str, Source], as_typed: bool
) -> tuple[dict[str, Any], list[str]]:
    """By element, with warnings. Refuses a basis that does not suit it, or its absence.

    A name without -q has the valence electrons that the basis is made for, or PySCF's default
    number if it is taken `as_typed`.
    """
    made_for_one = [s for s, name in names.items() if display_name(name).startswith("gth-")]
    if written is None:
        if made_for_one:
            raise InputError(
                f"is missing, and the basis of {listed(made_for_one)} is made for a "
                'pseudopotential; set pseudo = "gth-pade" or the like'
            )
        return {}, []
    chosen = by_element(written, list(names), str)[0]
    pseudo, asked, doubts = {}, dict[str, bool](), []
    for symbol, source in names.items():
        if symbol not in chosen:
            raise InputError(f"names no pseudopotential for {symbol}; add one, or a `default`")
        name, electrons = _known(text := str(chosen[symbol]), library.PP_ALIAS)
        needed = _made_for(source, symbol)
        pseudo[symbol] = _variant(name, symbol, electrons, None if as_typed else needed)
        if needed not in (None, valence := sum(pseudo[symbol][0])):
            fault = (
                f"{name} leaves {symbol} {valence} valence electrons, but its basis is made "
                f"for {needed}"
            )
            if not as_typed:
                raise InputError(f"{fault}; choose a pair that agrees")
            doubts.append(f"system.pseudo: {fault}. With system.as_typed, the energy may be wrong")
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
    return pseudo, doubts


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
    return (asked and load(asked)) or (default if is_suited else load(needed) or default)


def _made_for(source: Source, symbol: str) -> int | None:
    """The valence electrons of one of PySCF's GTH sets. Only CP2K's files beside it state them,
    and there the set is known by its first exponent."""
    if not display_name(source).startswith("gth-") or not (shells := load_basis(source, symbol)):
        return None
    first = shells[0][1][0]
    return next((n for exponent, n in _cp2k_sets(symbol) if abs(exponent - first) < 1e-8), None)


@cache
def _cp2k_sets(symbol: str) -> list[tuple[float, int]]:
    """The first exponent and the valence electrons of each set for this element."""
    entry = re.compile(rf"^ *{symbol} +\S.*?-q(\d+).*\n.*\n.*\n *([\d.]+)", re.MULTILINE)
    paths = (_BASIS_FOLDER / name for name in ("BASIS_MOLOPT", "GTH_BASIS_SETS"))
    texts = (path.read_text() for path in paths if path.exists())
    return [(float(first), int(n)) for text in texts for n, first in entry.findall(text)]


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
