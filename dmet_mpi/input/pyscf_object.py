"""The checked calculation of a PySCF object."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dmet_mpi.errors import InputError
from dmet_mpi.input.calculation import Calculation
from dmet_mpi.input.findings import Findings
from dmet_mpi.input.reader import external_calculation, external_outline, external_settings
from dmet_mpi.input.settings.theory import SYSTEM_DEFAULTS
from dmet_mpi.systems.base import Hamiltonian


def pyscf_calculation(mf: Any, tables: dict[str, Any]) -> Calculation:
    """The checked tables of `from_pyscf`, with the object's Hamiltonian as their data."""
    periodic = hasattr(getattr(mf, "cell", None), "lattice_vectors")
    build = _periodic_calculation if periodic else _molecular_calculation
    if _has_theory(tables):
        tables = tables | {"system": _object_defaults(mf, periodic) | tables["system"]}
    found = build(mf, external_settings(tables["system"]), tables)
    method, warnings = found.settings.mean_field.method, found.warnings
    if (asked := tables.get("mean_field", {}).get("method", method)) != method:
        warnings += (
            f"mean_field.method = {asked!r} is not used: the object decides, and is {method}",
        )
    if periodic and getattr(mf, "sigma", None):
        shared = method == "uhf" and not mf.fix_spin
        warnings += (
            (
                "the mean field is converged anew, with Fermi smearing and a whole number of "
                "electrons of each spin, so it may differ from the object's",
            )
            if shared or mf.smearing_method.lower() != "fermi"
            else ()
        )
    return replace(found, warnings=warnings)


def _object_defaults(mf: Any, periodic: bool) -> dict[str, Any]:
    """The keys of [system] that a theory sets. The object has its own density fitting."""
    from dmet_mpi.input.systems.auxiliary import object_elements
    from dmet_mpi.input.systems.frozen_core import default_frozen_core

    if periodic:
        return SYSTEM_DEFAULTS["crystal"]
    elements = object_elements(mf.mol).values() if hasattr(mf, "mol") else ()
    localization = SYSTEM_DEFAULTS["molecule"]["localization"]
    return {"localization": localization, "frozen_core": default_frozen_core([*elements])}


def _object_cores(mol: Any, setting: Any) -> tuple[int, ...]:
    """The frozen orbitals of each atom of a PySCF molecule or cell."""
    from dmet_mpi.input.systems.auxiliary import object_elements
    from dmet_mpi.input.systems.frozen_core import frozen_orbitals

    counts = {label: frozen_orbitals(setting, own) for label, own in object_elements(mol).items()}
    return tuple(
        counts.get(mol.atom_symbol(atom), 0) if mol.atom_charge(atom) else 0
        for atom in range(mol.natm)
    )


def _has_theory(tables: dict[str, Any]) -> bool:
    has_theory = isinstance(dmet := tables.get("dmet"), Mapping) and bool(dmet.get("theory"))
    return has_theory or "active" in tables


def _molecular_calculation(mf: Any, system: Any, tables: dict[str, Any]) -> Calculation:
    from dmet_mpi.input.systems.auxiliary import object_correlation_basis, object_warnings
    from dmet_mpi.systems.molecule.frozen_core import FrozenCore
    from dmet_mpi.systems.molecule.hamiltonian import Molecule, MoleculeOptions
    from dmet_mpi.systems.molecule.pyscf_object import fit_correlation, hamiltonian_of

    whole = hamiltonian_of(mf, MoleculeOptions(system.localization, system.pre_orthogonalization))
    method = "rhf" if whole.given and len(whole.given.density) == 1 else "uhf"
    if whole.given and whole.given.is_rohf and np.ptp(whole.nelec) and _has_theory(tables):
        method = "rohf"
    tables = tables | {"mean_field": {**tables.get("mean_field", {}), "method": method}}
    ours: Hamiltonian = whole
    atoms = (
        (whole.atomic_numbers(), whole.mol.atom_coords()) if isinstance(whole, Molecule) else None
    )
    if _has_theory(tables):
        fit_correlation(whole, mf.mol, object_correlation_basis(mf.mol, system.correlation_fitting))
    if system.frozen_core is not False:
        if atoms is None or not isinstance(whole, Molecule):
            raise InputError("frozen_core: needs atoms, and this object has a model Hamiltonian")
        cores = _object_cores(mf.mol, system.frozen_core)
        ours = FrozenCore(whole, cores) if any(cores) else whole
    found = external_calculation(tables, ours.orbital_sites, ours.nelec, ours, atoms)
    if isinstance(whole, Molecule) and whole.auxiliary is not None:
        return replace(found, warnings=found.warnings + object_warnings(mf.mol, whole.auxiliary))
    return found


def _periodic_calculation(mf: Any, system: Any, tables: dict[str, Any]) -> Calculation:
    from dmet_mpi.input.systems.auxiliary import is_free_atom, object_warnings
    from dmet_mpi.input.systems.crystal import crystal_outline
    from dmet_mpi.input.systems.placement import moved_warnings, placing_shifts
    from dmet_mpi.systems.crystal.pyscf_object import crystal_of, with_atoms_moved

    if system.correlation_fitting and not is_free_atom(system.correlation_fitting):
        raise InputError("correlation_fitting: a crystal has one auxiliary basis, the object's own")
    crystal = crystal_of(mf, system.localization, _object_cores(mf.cell, system.frozen_core))
    method = "rhf" if crystal.given and len(crystal.given[1]) == 1 else "uhf"
    smearing = {"smearing_beta": 1 / mf.sigma} if getattr(mf, "sigma", None) else {}
    tables = tables | {"mean_field": {**smearing, **tables.get("mean_field", {}), "method": method}}
    sites = crystal.orbital_sites[: crystal.torus.width]
    outline, data = replace(crystal_outline(crystal.system, sites), data=crystal), crystal.system
    shifts = placing_shifts(data.coordinates, data.vectors) * [n > 1 for n in data.kmesh]
    if shifts.any():
        moved = with_atoms_moved(crystal, shifts)
        outline = replace(crystal_outline(moved.system, sites), data=moved, former=outline)
    warnings = [*moved_warnings(shifts, data.kmesh)]
    warnings += object_warnings(mf.cell, mf.with_df.auxcell) if mf.with_df.auxcell else ()
    return external_outline(tables, outline, Findings(warnings=warnings))
