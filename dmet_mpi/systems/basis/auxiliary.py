"""The auxiliary basis sets that an input asks for, with their check on the free atom."""

import re

from dmet_mpi.errors import InputError
from dmet_mpi.spelling import listed, match
from dmet_mpi.systems.basis.choice import lacking_elements
from dmet_mpi.systems.basis.default_auxiliary import (
    GOOD,
    Element,
    default_auxiliary_basis,
    default_correlation_basis,
    free_atom_auxiliary_basis,
    free_atom_correlation_basis,
    usual_auxiliary_basis,
    usual_correlation_basis,
)
from dmet_mpi.systems.basis.library import LookUp, Shells, Source, display_name, load_basis

# In place of a name: the sets that are judged on the free atom alone, and PySCF's unchecked ones.
RULES = "free-atom", "pyscf"
# Errors of an atom's energy, in hartree.
GOOD_EXCHANGE = 2.5e-4  # exchange errs far more in a molecule than in its atoms
USELESS = 1.0
_FITTING = re.compile(r"fit|ri$|weigend|demon|ahlrichs")
_UNCHECKED = 'With "pyscf" it is kept, so the energy may be wrong; a new run without that checks it'


def is_named(written: str | None) -> bool:
    """Whether a set is asked for by its name, and not by a rule or by default."""
    return bool(written and not match(written, RULES))


def auxiliary_bases(
    written: str | None, elements: list[Element], look_up: LookUp, correlates: bool
) -> tuple[dict[str, Shells], list[str]]:
    """For the mean field: the set that is asked for, or the default, and warnings."""
    rule, warnings = match(written or "", RULES), list[str]()
    if written and not rule:
        found, warnings = _named(look_up(written), elements)
    elif rule:
        choose = usual_auxiliary_basis if rule == "pyscf" else free_atom_auxiliary_basis
        found = {each.symbol: choose(each) for each in elements}
    else:
        found = {each.symbol: default_auxiliary_basis(each, correlates) for each in elements}
    errors = {each.symbol: each.error(found[each.symbol]) for each in elements}
    if fault := poor_fit(errors, GOOD_EXCHANGE if is_named(written) else GOOD):
        if rule == "pyscf":
            return found, [f"{fault}. {_UNCHECKED}"]
        fault += (
            f"; {'use the default, or ' * is_named(written)}name a JK-fitting set for this basis"
        )
        if max(map(abs, errors.values())) > USELESS:
            raise InputError(fault)
        warnings.append(fault)
    return found, warnings


def correlation_bases(
    written: str | None, elements: list[Element], look_up: LookUp
) -> tuple[dict[str, Shells], list[str]]:
    """For `dmet.theory`: the set that is asked for, or the default, and warnings."""
    if written and is_named(written):
        return _named(look_up(written), elements)
    choose = free_atom_correlation_basis if written else default_correlation_basis
    found = {each.symbol: choose(each) for each in elements}
    if match(written or "", RULES) != "pyscf":
        return found, []
    usual = {each.symbol: usual_correlation_basis(each) for each in elements}
    poor = [symbol for symbol in usual if usual[symbol] != found[symbol]]
    warning = f"the auxiliary basis of {listed(poor)} is made for another core. {_UNCHECKED}"
    return usual, [warning] if poor else []


def _named(name: Source, elements: list[Element]) -> tuple[dict[str, Shells], list[str]]:
    if faults := lacking_elements({each.symbol: name for each in elements}):
        raise InputError(faults)
    warnings = []
    if isinstance(name, str) and not _FITTING.search(name):
        warnings.append(
            f"{display_name(name)} is not made for fitting densities, "
            "so the integrals may be poor; the default is a basis that is"
        )
    return {each.symbol: load_basis(name, each.symbol) for each in elements}, warnings


def poor_fit(errors: dict[str, float], highest: float) -> str:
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
