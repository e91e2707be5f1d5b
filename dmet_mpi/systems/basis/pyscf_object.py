"""The elements of a user's PySCF molecule or cell, with their cores and auxiliary sets."""

import re
from typing import Any

from pyscf.df import addons

from dmet_mpi.spelling import fold
from dmet_mpi.systems.basis.auxiliary import is_named, poor_fit
from dmet_mpi.systems.basis.default_auxiliary import GOOD, Element, default_correlation_basis
from dmet_mpi.systems.basis.frozen_core import frozen_orbitals
from dmet_mpi.systems.basis.library import Shells
from dmet_mpi.systems.basis.purpose import lacks_core
from dmet_mpi.systems.elements import NUCLEAR_CHARGE


def object_correlation_basis(mol: Any, written: str | None) -> dict[str, Shells] | str:
    """For `dmet.theory`, by the labels of the atoms. PySCF loads a named set."""
    if written and is_named(written):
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
    fault = poor_fit(errors, GOOD)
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


def object_cores(mol: Any, setting: Any) -> tuple[int, ...]:
    """The frozen orbitals of each atom of a PySCF molecule or cell."""
    counts = {label: frozen_orbitals(setting, own) for label, own in object_elements(mol).items()}
    return tuple(
        counts.get(mol.atom_symbol(atom), 0) if mol.atom_charge(atom) else 0
        for atom in range(mol.natm)
    )
