"""The auxiliary basis sets that an input asks for, or that a PySCF object has or needs."""

import re
from typing import Any

from pyscf.df import addons

from dmet_mpi.errors import InputError
from dmet_mpi.input.elements import NUCLEAR_CHARGE
from dmet_mpi.input.files import Files
from dmet_mpi.input.findings import Findings, listed
from dmet_mpi.input.spelling import fold
from dmet_mpi.input.systems.basis import lacking_elements, source_of
from dmet_mpi.input.systems.basis_library import (
    Shells,
    basis_name,
    display_name,
    load_basis,
)
from dmet_mpi.input.systems.basis_purpose import lacks_core
from dmet_mpi.input.systems.default_auxiliary import (
    GOOD,
    Element,
    default_auxiliary_basis,
    default_correlation_basis,
    free_atom_auxiliary_basis,
    free_atom_correlation_basis,
)

FREE_ATOM = "free-atom"  # in place of a name: the sets that are judged on the free atom alone
# Errors of an atom's energy, in hartree.
GOOD_EXCHANGE = 2.5e-4  # exchange errs far more in a molecule than in its atoms
USELESS = 1.0
_FITTING = re.compile(r"fit|ri$|weigend|demon|ahlrichs")


def is_free_atom(written: object) -> bool:
    return isinstance(written, str) and fold(written) == fold(FREE_ATOM)


def auxiliary_bases(
    written: str | None,
    elements: list[Element],
    files: Files,
    findings: Findings,
    correlates: bool,
) -> dict[str, Shells]:
    """For the mean field: the set that the input names, or the default."""
    is_named = bool(written) and not is_free_atom(written)
    if written and is_named:
        found = _named(written, elements, files, findings, "density_fitting")
    elif written:
        found = {each.symbol: free_atom_auxiliary_basis(each) for each in elements}
    else:
        found = {each.symbol: default_auxiliary_basis(each, correlates) for each in elements}
    errors = {each.symbol: each.error(found[each.symbol]) for each in elements}
    if fault := _poor_fit(errors, GOOD_EXCHANGE if is_named else GOOD):
        fault += f"; {'use the default, or ' * is_named}name a JK-fitting set for this basis"
        if max(map(abs, errors.values())) > USELESS:
            raise InputError(fault)
        findings.warnings.append(f"system.density_fitting: {fault}")
    return found


def correlation_bases(
    written: str | None, elements: list[Element], files: Files, findings: Findings
) -> dict[str, Shells]:
    """For `dmet.theory`: the set that the input names, or the default."""
    if written and not is_free_atom(written):
        return _named(written, elements, files, findings, "correlation_fitting")
    choose = free_atom_correlation_basis if written else default_correlation_basis
    return {each.symbol: choose(each) for each in elements}


def object_correlation_basis(mol: Any, written: str | None) -> dict[str, Shells] | str:
    """The same for a PySCF molecule, by the labels of its atoms. PySCF loads a named set."""
    if written and not is_free_atom(written):
        return written
    found = {}
    for label, element in object_elements(mol).items():
        if written:  # PySCF's own choice
            found[label] = element.partner(1) or addons.aug_etb(mol)[label]
        elif not (element.ecp or element.pseudo) and lacks_core(element.symbol, element.shells):
            # A ghost atom has no ECP, without which its free atom means nothing.
            found[label] = element.partner(1) or default_correlation_basis(element)
        else:
            found[label] = default_correlation_basis(element)
    return found


def object_warnings(mol: Any, auxiliary: Any) -> tuple[str, ...]:
    """The check of the auxiliary basis of a user's PySCF object, which is kept regardless."""
    real = {mol.atom_symbol(atom) for atom in mol.atom_charges().nonzero()[0]}
    errors = {
        label: element.error(fitting)
        for label, element in object_elements(mol).items()
        if label in real and (fitting := _entry(auxiliary._basis, label, element.symbol))
    }
    fault = _poor_fit(errors, GOOD)
    return (f"{fault}; give density_fit() a JK-fitting set for this basis",) if fault else ()


def object_elements(mol: Any) -> dict[str, Element]:
    """By label, for the atoms that have functions. A ghost atom counts as its element, and a centre
    without one, as for bond functions, as hydrogen."""
    written = mol.basis if isinstance(mol.basis, dict) else {"default": mol.basis}
    names = {str(key).upper(): name for key, name in written.items()}
    found = {}
    for atom in range(mol.natm):
        label, pure = mol.atom_symbol(atom), mol.atom_pure_symbol(atom)
        keys = label, pure, (symbol := re.sub(r"^(GHOST|X)-", "", pure))
        shells, ecp, pseudo = (_entry(each, *keys) for each in (mol._basis, mol._ecp, mol._pseudo))
        name = _entry(names, *map(str.upper, keys), "DEFAULT")
        if shells:
            name = fold(name) if isinstance(name, str) else ""
            found[label] = Element(
                symbol if symbol in NUCLEAR_CHARGE else "H", shells, name, ecp, pseudo
            )
    return found


def _entry(table: dict[str, Any], *keys: str) -> Any:
    return next((table[key] for key in keys if key in table), None)


def _named(
    written: str, elements: list[Element], files: Files, findings: Findings, key: str
) -> dict[str, Shells]:
    name = source_of(written, basis_name, files)
    if faults := lacking_elements({each.symbol: name for each in elements}):
        raise InputError(faults)
    if isinstance(name, str) and not _FITTING.search(name):
        findings.warnings.append(
            f"system.{key}: {display_name(name)} is not made for fitting densities, "
            "so the integrals may be poor; the default is a basis that is"
        )
    return {each.symbol: load_basis(name, each.symbol) for each in elements}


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
