"""From named tables to one checked calculation."""

from dataclasses import replace
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np

from dmet_mpi.fitting.methods import default_tolerance
from dmet_mpi.input.calculation import Calculation, Outline
from dmet_mpi.input.files import Files
from dmet_mpi.input.findings import Findings
from dmet_mpi.input.formats.fcidump import read_fcidump
from dmet_mpi.input.settings.bare_accuracy import with_density_of_ccsd
from dmet_mpi.input.settings.defaults import with_defaults
from dmet_mpi.input.settings.properties import property_faults
from dmet_mpi.input.settings.schema import (
    OPTIONAL,
    TABLES,
    BathSettings,
    CrystalSettings,
    FcidumpSettings,
    FitSettings,
    HubbardSettings,
    LatticeSettings,
    MeanFieldSettings,
    MoleculeSettings,
    Settings,
    Table,
)
from dmet_mpi.input.settings.source import Tables
from dmet_mpi.input.settings.theory import (
    EXACT_SOLVERS,
    check_theory,
    has_theory,
)
from dmet_mpi.input.settings.validation import Checked, CheckedTables, check_table
from dmet_mpi.input.systems.fragments import build_fragments
from dmet_mpi.input.systems.lattice.checks import check_lattice
from dmet_mpi.input.systems.lattice.mean_field import with_mean_field
from dmet_mpi.input.systems.lattice.outline import LatticeOutline, outline_lattice
from dmet_mpi.input.systems.lattice.series import with_first_fragments
from dmet_mpi.integrals.periodic.cell import CrystalSystem
from dmet_mpi.systems.crystal.start import with_moments
from dmet_mpi.systems.lattice.starts import StartOptions
from dmet_mpi.systems.orbital_files import HIGHEST_MOLDEN_SHELL
from dmet_mpi.systems.records import MoleculeData

if TYPE_CHECKING:
    from dmet_mpi.systems.geometry.frame import Frame


def check_tables(tables: Tables, system: type[Table] | None, findings: Findings) -> CheckedTables:
    """Every table but [scan] and the optional ones that are absent. `system` is the model of
    [system], None if there is no such table."""
    models = ({"system": system} if system else {}) | TABLES
    if system is MoleculeSettings:
        tables = with_density_of_ccsd(tables)
    if "thermo" in tables:  # frequencies mean something only at a stationary point
        tables = {"geometry": {}} | tables
    return {
        name: check_table(name, model, tables.get(name, {}), findings)
        for name, model in models.items()
        if name != "scan" and (name not in OPTIONAL or name in tables)
    }


def outline_system(
    checked: CheckedTables, files: Files, findings: Findings, frame: "Frame | None" = None
) -> Outline:
    if (system := checked.get("system")) is None:
        return Outline()
    if isinstance(system.table, HubbardSettings | LatticeSettings):
        outline = outline_lattice(system, files, findings, bool(checked["dmet"].given("accuracy")))
    elif isinstance(system.table, FcidumpSettings):
        outline = _outline_fcidump(system, files, findings)
    elif isinstance(system.table, CrystalSettings):
        from dmet_mpi.input.systems.crystal import outline_crystal

        outline = outline_crystal(system, files, findings, frame)
    else:
        from dmet_mpi.input.systems.molecule import outline_molecule  # only these two need PySCF
        from dmet_mpi.input.systems.start import with_start

        outline = outline_molecule(system, files, findings, frame, has_theory(checked))
        outline = with_start(checked["mean_field"].table, outline, files, findings)
    return replace(outline, resolved=files.located(dict(system.table)) | outline.resolved)


def resolve(checked: CheckedTables, outline: Outline, findings: Findings) -> Calculation | None:
    """Check the other tables against the system and fill in defaults. None after any fault."""
    kind = checked["system"].table.kind if "system" in checked else None
    is_lattice = kind in (None, "hubbard", "lattice")
    check_theory(checked, findings)
    has_threshold = checked["bath"].table.threshold != BathSettings().threshold
    checked = with_defaults(checked)
    is_known = checked["bath"].usable("method") and checked["dmet"].usable("accuracy", "theory")
    if has_threshold and is_known and checked["bath"].table.method == "dmet":
        findings.faults.append('bath.threshold: is for the MP2 bath; set bath.method = "mp2"')
    is_crystal = not is_lattice and bool(outline.lattice_shape or kind == "crystal")
    if has_theory(checked) and isinstance(
        crystal := getattr(outline.data, "system", outline.data), CrystalSystem
    ):
        outline = replace(outline, vectors=crystal.vectors)
    if kind and is_lattice and checked["dmet"].given("accuracy"):
        checked = with_first_fragments(checked, outline, findings)
    count, fragments = build_fragments(
        checked["fragments"], outline, is_lattice, is_crystal, findings
    )
    _check_solver(checked, count, findings)
    findings.faults += property_faults(checked, outline.spin, outline.data)
    findings.faults += _output_faults(checked, outline) + _foreign_faults(checked, is_lattice)
    filled = {
        "system": outline.resolved,
        "mean_field": _fill_mean_field(checked, outline.spin, is_lattice or is_crystal, findings)
        | outline.start,
        "bath": {"interacting": checked["bath"].table.interacting is not False},
        "fit": _fill_fit(checked["fit"], findings),
    }
    data, mean_field = outline.data, checked["mean_field"]
    if isinstance(outline, LatticeOutline) and data and not mean_field.failed:
        with findings.collect():
            data, filled["mean_field"] = with_mean_field(outline, fragments, checked)
            filled["system"] = outline.resolved | {"spin": data.nelec[0] - data.nelec[1]}
            filled["bath"] = check_lattice(data, fragments, checked, findings)
            if data.generalized:
                fragments = tuple(np.add.outer(2 * each, [0, 1]).ravel() for each in fragments)
    elif not is_lattice:
        findings.faults += (faults := _start_faults(mean_field.table, kind, outline.n_sites))
        if isinstance(data, CrystalSystem) and not (mean_field.failed or faults):
            with findings.collect():
                start = StartOptions.of(dict(mean_field.table))
                data, filled["mean_field"]["method"] = with_moments(data, start)
        if checked["bath"].table.interacting is False:
            findings.faults.append("bath.interacting: false is for lattices")
    if findings.faults or kind is None:
        return None
    tables = {name: c.table.model_copy(update=filled.get(name)) for name, c in checked.items()}
    return Calculation(Settings(**tables), data, fragments, tuple(findings.warnings))


def _foreign_faults(checked: CheckedTables, is_lattice: bool) -> list[str]:
    asked = {
        "spectra": "spectra" in checked,
        "dmet.stability": checked["dmet"].table.stability,
        "fit.fallback": checked["fit"].table.fallback,
        "mean_field.start = search": checked["mean_field"].table.start == "search",
    }
    return [] if is_lattice else [f"{key}: is for lattices" for key, on in asked.items() if on]


def _outline_fcidump(system: Checked[FcidumpSettings], files: Files, findings: Findings) -> Outline:
    if system.usable("file"):
        with findings.collect("system.file"):
            data = files.read(read_fcidump, system.table.file, files.deadline)
            norb, spin = len(data.hcore), data.nelec[0] - data.nelec[1]
            return Outline(norb, np.arange(norb), None, spin, data)
    return Outline()


def _start_faults(table: MeanFieldSettings, kind: str | None, n_atoms: int | None) -> list[str]:
    """Those of a system that is no lattice. A crystal's start has its own check."""
    foreign = ["wave_vector", "pairing", "pairing_seed"]
    foreign += [] if kind == "crystal" else ["start", "period", "magnetic_cell"]
    foreign += [] if kind in ("crystal", "molecule") else ["moments"]
    moments = table.moments if kind == "molecule" else None
    faults = {
        "method: ghf is for lattices": table.method == "ghf",
        "moments: a vector is for lattices": any(isinstance(m, list) for m in table.moments or ()),
        **{f"{key}: is for lattices": getattr(table, key) is not None for key in foreign},
        f"moments: needs one for each of the {n_atoms} atoms": moments
        and n_atoms not in (None, len(moments)),
        'method: moments to start from need "uhf"': moments and table.method not in (None, "uhf"),
    }
    return [f"mean_field.{fault}" for fault, applies in faults.items() if applies]


def _fill_mean_field(
    checked: CheckedTables, spin: int | None, is_periodic: bool, findings: Findings
) -> Tables:
    table, open_shell = checked["mean_field"].table, "uhf"
    if table.method == "rhf" and spin:
        findings.faults.append(
            'mean_field.method: rhf needs as many alpha as beta electrons; use "uhf" for this spin'
        )
    if table.method == "rohf" and (is_periodic or table.smearing_beta):
        findings.faults.append(
            'mean_field.method: rohf is for molecules or FCIDUMP, without smearing; use "uhf"'
        )
    if "active" in checked and checked["active"].table.solver in EXACT_SOLVERS and not is_periodic:
        open_shell = "rohf"  # whose cluster has states of a pure spin
    if table.method == "rohf" and not spin:
        return {"method": "rhf"}
    return {"method": table.method or ("uhf" if table.moments else open_shell if spin else "rhf")}


def _output_faults(checked: CheckedTables, outline: Outline) -> list[str]:
    files, data = checked["output"].table.files, getattr(outline.data, "system", outline.data)
    kind = checked["system"].table.kind if "system" in checked else "molecule"
    is_crystal, has_atoms = isinstance(data, CrystalSystem), kind == "molecule" or outline.atoms
    faults = {
        "molden is for molecules": "molden" in files and (is_crystal or not has_atoms),
        "molden cannot hold the h functions of this basis; ask for cube": "molden" in files
        and _highest_shell(data) > HIGHEST_MOLDEN_SHELL,
        "cube is for molecules, and for crystals with one k-point": "cube" in files
        and (outline.copies > 1 or not has_atoms),
    }
    return [f"output.files: {fault}" for fault, applies in faults.items() if applies]


def _highest_shell(data: Any) -> int:
    """The largest angular momentum in a molecule's basis, which may be that of a PySCF object."""
    if isinstance(data, MoleculeData):
        return max(shell[0] for shells in data.basis.values() for shell in shells)
    mol = getattr(getattr(data, "whole", data), "mol", None)
    return max(map(mol.bas_angular, range(mol.nbas))) if mol else 0


def _fill_fit(fit: Checked[FitSettings], findings: Findings) -> Tables:
    table = fit.table
    for low, high in (("step_min", "step"), ("penalty", "penalty_max")):
        if fit.usable(low, high) and getattr(table, low) > getattr(table, high):
            findings.faults.append(
                f"fit.{low}: {getattr(table, low):g} is above fit.{high} = "
                f"{getattr(table, high):g}; lower the one or raise the other"
            )
    if table.region == "impurity" and fit.usable("method") and table.method not in ("ls", "none"):
        findings.faults.append(
            f"fit.method: no density matches a whole impurity, so {table.method} cannot fit one; "
            'use "ls", or fit.region = "fragment"'
        )
    if table.smearing_beta and fit.usable("region") and table.region != "impurity":
        findings.faults.append('fit.smearing_beta: goes with fit.region = "impurity"')
    return {"tolerance": table.tolerance or default_tolerance(table.method)}


def _check_solver(checked: CheckedTables, n_fragments: int | None, findings: Findings) -> None:
    table, key = checked["solver"].table, "solver.method"
    methods = table.method if isinstance(table.method, list) else [table.method]
    if isinstance(table.method, list) and n_fragments not in (None, len(methods)):
        findings.faults.append(
            f"solver.method: lists {len(methods)} solvers for {n_fragments} fragments; "
            "give one word, or a list with one for each fragment"
        )
    if "active" in checked:
        methods, key = [checked["active"].table.solver], "active.solver"
    if "dmrg" in methods and find_spec("block2") is None:
        findings.faults.append(
            f"{key}: dmrg needs block2, which is not installed; "
            'install the extra with pip install ".[dmrg]" in the source folder, '
            "or pip install block2"
        )
