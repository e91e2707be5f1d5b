"""The checked calculation of a PySCF object."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dmet_mpi.errors import InputError
from dmet_mpi.input.calculation import Calculation, Outline
from dmet_mpi.input.findings import Findings
from dmet_mpi.input.reader import system_kind
from dmet_mpi.input.resolve import check_tables, resolve
from dmet_mpi.input.settings.bare_accuracy import with_density_of_ccsd
from dmet_mpi.input.settings.schema import PyscfSettings
from dmet_mpi.input.settings.source import plain
from dmet_mpi.input.settings.theory import SYSTEM_DEFAULTS, with_system_defaults
from dmet_mpi.input.settings.validation import check_table, name_tables
from dmet_mpi.spelling import match
from dmet_mpi.systems.base import Hamiltonian
from dmet_mpi.systems.electrons import split_electrons


def pyscf_calculation(mf: Any, tables: dict[str, Any]) -> Calculation:
    """The checked tables of `from_pyscf`, with the object's Hamiltonian as their data."""
    periodic = hasattr(getattr(mf, "cell", None), "lattice_vectors")
    tables = tables if periodic else with_density_of_ccsd(tables)
    dmet, findings = tables.get("dmet", {}), Findings()
    has_theory = isinstance(dmet, Mapping) and bool(dmet.get(match("theory", dmet)))
    has_theory = has_theory or "active" in tables or "excited" in tables
    if has_theory:
        tables = tables | {"system": _defaults(mf, periodic) | tables["system"]}
    # The object's Hamiltonian needs these keys, and the other tables need that Hamiltonian.
    system = check_table("system", PyscfSettings, plain(tables["system"]), findings).table
    findings.raise_faults()
    given = tables.get("mean_field", {})
    if periodic:
        outline, method = _crystal(mf, system, findings)
        given = ({"smearing_beta": 1 / mf.sigma} if getattr(mf, "sigma", None) else {}) | {**given}
    else:
        if has_theory and getattr(mf, "xc", None) and mf.mo_coeff is not None:
            from dmet_mpi.systems.molecule.pyscf_object import as_hartree_fock

            given, mf = {**given, "orbitals": mf.xc}, as_hartree_fock(mf)
        elif "orbitals" in given:
            raise InputError("mean_field.orbitals: the object decides; pass a Kohn-Sham one")
        outline, method = _molecule(mf, system, findings, has_theory)
    named = name_tables(plain(tables | {"mean_field": {**given, "method": method}}), findings)
    if "scan" in named:
        findings.faults.append("scan: a PySCF object is one calculation; loop over objects instead")
    checked = check_tables(named, system_kind(named, ("pyscf",), findings), findings)
    if (asked := given.get("method", method)) != method:
        findings.warnings.append(
            f"mean_field.method = {asked!r} is not used: the object decides, and is {method}"
        )
    calculation = resolve(with_system_defaults(checked), outline, findings)
    findings.raise_faults()
    assert calculation is not None
    return calculation


def _defaults(mf: Any, periodic: bool) -> dict[str, Any]:
    """The keys of [system] that a theory sets. The object has its own density fitting."""
    from dmet_mpi.systems.basis.frozen_core import default_frozen_core  # lattices need no PySCF
    from dmet_mpi.systems.basis.pyscf_object import object_elements

    if periodic:
        return SYSTEM_DEFAULTS["crystal"]
    elements = object_elements(mf.mol).values() if hasattr(mf, "mol") else ()
    localization = SYSTEM_DEFAULTS["molecule"]["localization"]
    return {"localization": localization, "frozen_core": default_frozen_core([*elements])}


def _molecule(
    mf: Any, system: PyscfSettings, findings: Findings, has_theory: bool
) -> tuple[Outline, str]:
    """The outline, and the method of the object's mean field."""
    from dmet_mpi.systems.basis import pyscf_object as bases
    from dmet_mpi.systems.molecule.frozen_core import FrozenCore
    from dmet_mpi.systems.molecule.hamiltonian import Molecule, MoleculeOptions
    from dmet_mpi.systems.molecule.pyscf_object import fit_correlation, hamiltonian_of

    whole = hamiltonian_of(mf, MoleculeOptions(system.localization, system.pre_orthogonalization))
    method = "rhf" if whole.given and len(whole.given.density) == 1 else "uhf"
    if has_theory:
        method = "rohf" if whole.given and whole.given.is_rohf and np.ptp(whole.nelec) else method
        basis = bases.object_correlation_basis(mf.mol, system.correlation_fitting)
        fit_correlation(whole, mf.mol, basis)
    ours: Hamiltonian = whole
    atoms = None
    if isinstance(whole, Molecule):
        atoms = whole.atomic_numbers(), whole.mol.atom_coords()
        if system.frozen_core is not False:
            cores = bases.object_cores(mf.mol, system.frozen_core)
            ours = FrozenCore(whole, cores) if any(cores) else whole
        if whole.auxiliary is not None:
            findings.warnings += bases.object_warnings(mf.mol, whole.auxiliary)
    elif system.frozen_core is not False:
        raise InputError("frozen_core: needs atoms, and this object has a model Hamiltonian")
    sites, spin = np.asarray(ours.orbital_sites, dtype=int), int(ours.nelec[0] - ours.nelec[1])
    with findings.collect():
        split_electrons(int(sum(ours.nelec)), spin, len(sites), ("mol.charge", "mol.spin"))
    if not len(sites):
        return Outline(), method
    return Outline(int(sites.max()) + 1, sites, None, spin, ours, {}, atoms), method


def _crystal(mf: Any, system: PyscfSettings, findings: Findings) -> tuple[Outline, str]:
    """The outline, and the method of the object's mean field."""
    from dmet_mpi.input.systems.crystal import crystal_outline
    from dmet_mpi.systems.basis.auxiliary import is_named
    from dmet_mpi.systems.basis.pyscf_object import object_cores, object_warnings
    from dmet_mpi.systems.crystal.pyscf_object import crystal_of, with_atoms_moved
    from dmet_mpi.systems.geometry.placement import place_atoms

    if is_named(system.correlation_fitting):
        raise InputError("correlation_fitting: a crystal has one auxiliary basis, the object's own")
    crystal = crystal_of(mf, system.localization, object_cores(mf.cell, system.frozen_core))
    method = "rhf" if crystal.given and len(crystal.given[1]) == 1 else "uhf"
    sites, data = crystal.orbital_sites[: crystal.torus.width], crystal.system
    shifts, warnings = place_atoms(data.coordinates, data.vectors, data.kmesh, system.as_typed)
    if (shifts := shifts * np.greater(data.kmesh, 1)).any():
        crystal = with_atoms_moved(crystal, shifts)
    findings.warnings += warnings
    findings.warnings += object_warnings(mf.cell, mf.with_df.auxcell) if mf.with_df.auxcell else ()
    if getattr(mf, "sigma", None) and (
        method == "uhf" and not mf.fix_spin or mf.smearing_method.lower() != "fermi"
    ):
        findings.warnings.append(
            "the mean field is converged anew, with Fermi smearing and a whole number of "
            "electrons of each spin, so it may differ from the object's"
        )
    return replace(crystal_outline(crystal.system, sites), data=crystal), method
