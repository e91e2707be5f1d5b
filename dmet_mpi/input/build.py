"""From checked settings to the objects that the numerical code takes.

A new Hamiltonian, bath or update gets its line in a table here, and its name in the schema.
"""

from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np

from dmet_mpi.dmet.impurities import ImpurityRoute, MemoryCheck
from dmet_mpi.dmet.stopping import StoppingRule
from dmet_mpi.dmet.updates.base import OneShot, Update
from dmet_mpi.dmet.updates.block_fit import BlockFit, BlockFitOptions
from dmet_mpi.dmet.updates.impurity_fit import ImpurityFit, ImpurityFitOptions
from dmet_mpi.dmet.updates.projected import Projected
from dmet_mpi.dmet.updates.valence import ValenceOnly
from dmet_mpi.embedding.baths.base import Bath
from dmet_mpi.embedding.baths.mp2 import Mp2Bath
from dmet_mpi.embedding.baths.schmidt import SchmidtBath
from dmet_mpi.embedding.energies.cumulant import Cumulant
from dmet_mpi.embedding.energies.democratic import Democratic
from dmet_mpi.embedding.fragmentation import Fragmentation
from dmet_mpi.embedding.impurity import InteractingBath, NonInteractingBath
from dmet_mpi.embedding.theory.options import TheoryOptions
from dmet_mpi.errors import InputError
from dmet_mpi.fitting.gradient import Hyperparameters
from dmet_mpi.fitting.methods import METHODS, FitOptions
from dmet_mpi.input.calculation import Calculation, FcidumpData, MoleculeData
from dmet_mpi.input.findings import Findings
from dmet_mpi.input.reader import external_calculation, external_outline, external_settings
from dmet_mpi.input.settings.schema import BathSettings, Settings
from dmet_mpi.input.settings.theory import LEVELS, SYSTEM_DEFAULTS
from dmet_mpi.mean_field.base import MeanFieldOptions
from dmet_mpi.numerics.spin import NONCOLLINEAR, PAIRED, RESTRICTED, UNRESTRICTED, SpinSpace
from dmet_mpi.solvers import SolverOptions
from dmet_mpi.systems.base import Hamiltonian
from dmet_mpi.systems.lattice.generalized import GeneralizedLattice
from dmet_mpi.systems.lattice.hamiltonian import Lattice
from dmet_mpi.systems.lattice.model import Model

UpdateFactory = Callable[[Fragmentation], Update]


def _lattice(model: Model, table: Any) -> Hamiltonian:
    return GeneralizedLattice(model) if model.generalized else Lattice(model)


def _molecule(data: MoleculeData, table: Any) -> Hamiltonian:
    from dmet_mpi.systems.molecule.frozen_core import FrozenCore  # only these need PySCF
    from dmet_mpi.systems.molecule.hamiltonian import Molecule

    auxiliary = data.auxiliary_basis and data.mole(data.auxiliary_basis)
    options = replace(
        _molecule_options(table),
        point_charges=data.point_charges,
        dielectric=data.dielectric,
        is_relativistic=table.relativity == "x2c",
    )
    whole = Molecule(data.mole(data.basis), auxiliary, options)
    if data.correlation_basis:
        whole.fit_correlation_in(data.mole(data.correlation_basis))
    return FrozenCore(whole, data.cores) if any(data.cores) else whole


def _crystal(data: Any, table: Any) -> Hamiltonian:
    from dmet_mpi.systems.crystal.hamiltonian import Crystal

    return Crystal(data)


def _fcidump(data: FcidumpData, table: Any) -> Hamiltonian:
    from dmet_mpi.systems.arrays import Fcidump

    return Fcidump(data.hcore, data.eri, data.nelec, data.constant)


def _block_fit(fragmentation: Fragmentation, settings: Settings) -> Update:
    fit, dmet = settings.fit, settings.dmet
    if fit.region == "impurity":
        diis, is_singlet = dmet.acceleration == "diis", settings.mean_field.method == "rhf"
        keys = ImpurityFitOptions(fit.smearing_beta, diis, dmet.update_fock, is_singlet)
        return ImpurityFit(fragmentation, keys, stopping_rule(settings))
    hyper = Hyperparameters(
        **{each.name: getattr(fit, each.name) for each in fields(Hyperparameters)}
    )
    method = FitOptions(fit.method, fit.tolerance, hyper, fit.branch == "paper")
    options = BlockFitOptions(
        method, dmet.acceleration == "diis", dmet.update_fock, dmet.anchor_after
    )
    update = partial(BlockFit, options=options, rule=stopping_rule(settings))
    if fit.valence and fragmentation.hamiltonian.valence is not None:
        return ValenceOnly(fragmentation, update)
    return update(fragmentation)


HAMILTONIANS: dict[str, Callable[[Any, Any], Hamiltonian]] = {
    **dict.fromkeys(("hubbard", "lattice"), _lattice),
    "molecule": _molecule,
    "crystal": _crystal,
    "fcidump": _fcidump,
    "pyscf": lambda hamiltonian, table: hamiltonian,
}
SPIN_SPACES = {"rhf": RESTRICTED, "uhf": UNRESTRICTED, "rohf": UNRESTRICTED, "ghf": NONCOLLINEAR}
BATHS: dict[str, Callable[[BathSettings], Bath]] = {
    "dmet": lambda table: SchmidtBath(bool(table.fill)),
    "mp2": lambda table: Mp2Bath(bool(table.fill), table.threshold),
}
UPDATES: dict[str, Callable[[Fragmentation, Settings], Update]] = {
    **dict.fromkeys(METHODS, _block_fit),
    "projected": lambda fragmentation, settings: Projected(
        fragmentation, settings.dmet.acceleration == "diis", stopping_rule(settings)
    ),
    "none": lambda fragmentation, settings: OneShot(fragmentation),
}


def build_hamiltonian(calculation: Calculation) -> Hamiltonian:
    table = calculation.settings.system
    return HAMILTONIANS[table.kind](calculation.data, table)


def build_bath(settings: Settings) -> Bath:
    return BATHS[settings.bath.method](settings.bath)


def build_update(settings: Settings) -> UpdateFactory:
    return partial(UPDATES[settings.fit.method], settings=settings)  # type: ignore[call-arg]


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
    from dmet_mpi.systems.molecule.hamiltonian import Molecule
    from dmet_mpi.systems.molecule.pyscf_object import fit_correlation, hamiltonian_of

    whole = hamiltonian_of(mf, _molecule_options(system))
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


def _molecule_options(table: Any) -> Any:
    from dmet_mpi.systems.molecule.hamiltonian import MoleculeOptions

    return MoleculeOptions(table.localization, table.pre_orthogonalization)


def spin_space(settings: Settings) -> SpinSpace:
    table = settings.mean_field
    return PAIRED if table.pairing else SPIN_SPACES[str(table.method)]


def mean_field_options(settings: Settings) -> MeanFieldOptions:
    table = settings.mean_field
    limits = table.smearing_beta, table.max_iterations, table.allow_unconverged
    kinds = settings.fit.region == "impurity", table.method == "rohf"
    moments: Any = table.moments if settings.system.kind == "molecule" else None
    return MeanFieldOptions(spin_space(settings), *limits, *kinds, moments=moments)


def solver_options(settings: Settings, hamiltonian: Hamiltonian, bath: Bath) -> SolverOptions:
    on_site = hamiltonian.two_body.is_on_site and not bath.can_grow
    return SolverOptions(
        settings.solver.max_iterations,
        settings.solver.bond_dimension,
        on_site,
        generalized=spin_space(settings).is_generalized,
        is_complex=hamiltonian.is_complex,
        scratch=settings.solver.scratch,
    )


def impurity_route(
    settings: Settings, hamiltonian: Hamiltonian, bath: Bath, require_memory: MemoryCheck
) -> ImpurityRoute:
    solver, dmet = settings.solver, settings.dmet
    builder = InteractingBath if settings.bath.interacting else NonInteractingBath
    return ImpurityRoute(
        bath=bath,
        builder=builder(is_paired=spin_space(settings).is_paired),
        functionals=(Democratic(), Cumulant()),
        energy=str(dmet.energy),
        solver=solver_options(settings, hamiltonian, bath),
        tolerance=solver.tolerance,
        electron_tolerance=solver.electron_tolerance,
        warm_start=solver.warm_start,
        chemical_potential=dmet.chemical_potential,
        error_estimate=bool(dmet.error_estimate),
        checkpoint_interval=dmet.checkpoint_interval,
        require_memory=require_memory,
    )


def theory_options(settings: Settings) -> TheoryOptions:
    """Beside an active region, `bath.threshold` is the region's, and `accuracy` alone sets this."""
    level, solver = str(settings.dmet.accuracy), settings.solver
    threshold = LEVELS[level][0] if settings.active else settings.bath.threshold
    return TheoryOptions(
        str(settings.theory),
        0.0 if level == "exact" else threshold,
        solver.tolerance,
        solver.max_iterations,
        settings.dmet.domains,
        settings.mean_field.method == "rohf",
    )


def stopping_rule(settings: Settings) -> StoppingRule:
    dmet = settings.dmet
    tolerances = dmet.energy_tolerance, dmet.density_tolerance, settings.solver.tolerance
    return StoppingRule(dmet.max_iterations, *tolerances, dmet.patience or 0)
