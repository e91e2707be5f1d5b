"""GTH pseudopotentials, and the basis sets that are made for them, by their names in PySCF."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

from pyscf.gto import basis as library

from dmet_mpi.errors import InputError
from dmet_mpi.input.files import Files
from dmet_mpi.input.findings import listed, quoted
from dmet_mpi.input.formats.nwchem import BasisFile
from dmet_mpi.input.spelling import advice, fold
from dmet_mpi.input.systems.basis import check_cores, choose_basis, lacks_core
from dmet_mpi.input.systems.basis_library import Source, basis_name, display_name


def crystal_basis(given: Any, elements: Sequence[str], files: Files) -> dict[str, Source]:
    def look_up(written: str) -> Source:
        if "gth" not in fold(written):
            return basis_name(written)
        name = _known(written, library.GTH_ALIAS)
        return BasisFile(name, _by_element(library.load, name, elements))

    return choose_basis(given, elements, files, look_up)


def choose_pseudo(written: str | None, names: dict[str, Source]) -> dict[str, Any]:
    """By element. Refuses a basis that does not suit it, or its absence."""
    made_for_one = [s for s, name in names.items() if display_name(name).startswith("gth-")]
    if written is None:
        if made_for_one:
            raise InputError(
                f"is missing, and the basis of {listed(made_for_one)} is made for a "
                'pseudopotential; set pseudo = "gth-pade" or the like'
            )
        try:
            check_cores(names, {})
        except InputError:
            raise InputError(
                "the basis is made for an ECP, which crystals do not take; use a GTH basis and "
                "pseudopotential"
            ) from None
        return {}
    name = _known(written, library.PP_ALIAS)
    pseudo = _by_element(library.load_pseudo, name, list(names))
    if lacking := [symbol for symbol in names if symbol not in pseudo]:
        raise InputError(f"{name} has nothing for {listed(lacking)}")
    for symbol, source in names.items():
        if symbol not in (*made_for_one, "H", "He") and not (
            isinstance(source, BasisFile) and lacks_core(source, symbol)
        ):
            raise InputError(
                f"the basis {display_name(source)} of {symbol} does not suit a GTH "
                'pseudopotential; use one such as "gth-dzvp", or remove pseudo'
            )
    return pseudo


def _known(written: str, aliases: dict[str, str]) -> str:
    if fold(written) not in aliases:
        names = dict.fromkeys(file.removesuffix(".dat") for file in aliases.values())
        raise InputError(f"{quoted(written)} is unknown; {advice(written, names)}")
    return aliases[fold(written)].removesuffix(".dat")


def _by_element(
    load: Callable[[str, str], Any], name: str, elements: Sequence[str]
) -> dict[str, Any]:
    found = {}
    for symbol in elements:
        try:
            with warnings.catch_warnings(action="ignore"):
                found[symbol] = load(name, symbol)
        except RuntimeError:  # it has nothing for this element
            continue
    return found
