"""From named tables to one checked calculation."""

from dataclasses import replace
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np

from dmet_mpi.fitting.methods import METHODS, default_tolerance
from dmet_mpi.input.calculation import Calculation, MoleculeData, Outline
from dmet_mpi.input.files import Files
from dmet_mpi.input.findings import Findings
from dmet_mpi.input.formats.fcidump import read_fcidump
from dmet_mpi.input.settings.defaults import with_defaults
from dmet_mpi.input.settings.schema import (
    TABLES,
    BathSettings,
    CrystalSettings,
    FcidumpSettings,
    FitSettings,
    HubbardSettings,
    LatticeSettings,
    MeanFieldSettings,
    Settings,
    Table,
)
from dmet_mpi.input.settings.source import Tables
from dmet_mpi.input.settings.theory import (
    EXACT_SOLVERS,
    check_theory,
    has_theory,
    with_system_defaults,
)
from dmet_mpi.input.settings.validation import Checked, check_table
from dmet_mpi.input.systems.fragments import build_fragments
from dmet_mpi.input.systems.lattice import order
from dmet_mpi.input.systems.lattice.checks import check_lattice
from dmet_mpi.input.systems.lattice.mean_field import with_mean_field
from dmet_mpi.input.systems.lattice.outline import LatticeOutline, outline_lattice
from dmet_mpi.integrals.periodic.cell import CrystalSystem
from dmet_mpi.systems.orbital_files import HIGHEST_MOLDEN_SHELL

if TYPE_CHECKING:
    from dmet_mpi.input.formats.geometry import Frame

CheckedTables = dict[str, Checked[Any]]


def check_tables(tables: Tables, system: type[Table] | None, findings: Findings) -> CheckedTables:
    """Every table but [scan] and an absent [active]. `system` is the model of [system], None if
    there is no such table."""
    models = ({"system": system} if system else {}) | TABLES
    checked = {
        name: check_table(name, model, tables.get(name, {}), findings)
        for name, model in models.items()
        if name != "scan" and (name != "active" or name in tables)
    }
    return with_system_defaults(checked)


def outline_system(
    checked: CheckedTables, files: Files, findings: Findings, frame: "Frame | None" = None
) -> Outline:
    if (system := checked.get("system")) is None:
        return Outline()
    if isinstance(system.table, HubbardSettings | LatticeSettings):
        return outline_lattice(system, files, findings)
    if isinstance(system.table, FcidumpSettings):
        return _outline_fcidump(system, files, findings)
    if isinstance(system.table, CrystalSettings):
        from dmet_mpi.input.systems.crystal import outline_crystal

        return outline_crystal(system, files, findings, frame)
    from dmet_mpi.input.systems.molecule import outline_molecule  # only these two need PySCF

    return outline_molecule(system, files, findings, frame, has_theory(checked))


def resolve(checked: CheckedTables, outline: Outline, findings: Findings) -> Calculation | None:
    """Check the other tables against the system and fill in defaults. None after any fault."""
    is_lattice = "system" not in checked or isinstance(
        checked["system"].table, HubbardSettings | LatticeSettings
    )
    check_theory(checked, findings)
    if checked["dmet"].usable("theory") and not has_theory(checked):
        _check_bath(checked, "system" in checked and is_lattice, findings)
    checked = with_defaults(checked)
    is_crystal = not is_lattice and bool(
        outline.lattice_shape or checked["system"].table.kind == "crystal"
    )
    if has_theory(checked) and isinstance(
        crystal := getattr(outline.data, "system", outline.data), CrystalSystem
    ):
        outline = replace(outline, vectors=crystal.vectors)
    count, fragments = build_fragments(
        checked["fragments"], outline, is_lattice, is_crystal, findings
    )
    _check_solver(checked, count, findings)
    findings.faults += _output_faults(checked, outline)
    filled = {
        "system": outline.resolved,
        "mean_field": _fill_mean_field(checked, outline.spin, is_lattice or is_crystal, findings),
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
    elif isinstance(data, CrystalSystem) and not (
        mean_field.failed or _lattice_only(mean_field.table)
    ):
        from dmet_mpi.input.systems.crystal import with_moments

        with findings.collect():
            data, filled["mean_field"]["method"] = with_moments(data, mean_field.table)
    elif not is_lattice and (not is_crystal or data is not None):
        given = [key for key in order.KEYS if getattr(mean_field.table, key)]
        if "moments" in given and checked["system"].table.kind == "molecule":
            given.remove("moments")
            findings.faults += _moment_faults(mean_field.table, outline.n_sites)
            filled["mean_field"] = {"method": "uhf"}
        findings.faults += [f"mean_field.{key}: is for lattices" for key in given]
    if not is_lattice:
        findings.faults += _lattice_only(mean_field.table)
    if not is_lattice and checked["bath"].table.interacting is False:
        findings.faults.append("bath.interacting: false is for lattices")
    if findings.faults or "system" not in checked:
        return None
    tables = {name: c.table.model_copy(update=filled.get(name)) for name, c in checked.items()}
    return Calculation(Settings(**tables), data, fragments, tuple(findings.warnings))


def _outline_fcidump(system: Checked[FcidumpSettings], files: Files, findings: Findings) -> Outline:
    if system.usable("file"):
        with findings.collect("system.file"):
            data = files.read(read_fcidump, system.table.file, files.deadline)
            norb, spin = len(data.hcore), data.nelec[0] - data.nelec[1]
            resolved = {"file": str(files.path(system.table.file))}
            return Outline(norb, np.arange(norb), None, spin, data, resolved)
    return Outline()


def _lattice_only(table: MeanFieldSettings) -> list[str]:
    """The faults of a system that is no lattice and asks for a generalised spin space."""
    given = {
        "method: ghf": table.method == "ghf",
        "moments: a vector": any(isinstance(each, list) for each in table.moments or ()),
        **{f"{key}:": getattr(table, key) is not None for key in order.GENERALIZED_KEYS},
    }
    return [f"mean_field.{what} is for lattices" for what, is_given in given.items() if is_given]


def _moment_faults(table: MeanFieldSettings, n_atoms: int | None) -> list[str]:
    faults = {
        f"moments: needs one for each of the {n_atoms} atoms": n_atoms
        not in (None, len(table.moments or ())),
        'method: moments to start from need "uhf"': table.method not in (None, "uhf"),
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
    return {"method": table.method or (open_shell if spin else "rhf")}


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


def _check_bath(checked: CheckedTables, is_lattice: bool, findings: Findings) -> None:
    """Refuse keys that would have no effect."""
    bath, dmet = checked["bath"], checked["dmet"].table
    if is_lattice and dmet.accuracy:
        findings.faults.append(
            "dmet.accuracy: is for molecules and crystals; on a lattice, "
            "choose the fragments and the solver"
        )
    plain = bath.table.method == "dmet" and (bath.given("method") or not dmet.accuracy)
    is_known = bath.usable("method") and checked["dmet"].usable("accuracy")
    if plain and is_known and bath.table.threshold != BathSettings().threshold:
        findings.faults.append('bath.threshold: is for the MP2 bath; set bath.method = "mp2"')
    if (
        not dmet.chemical_potential
        and checked["fit"].table.method in METHODS
        and (checked["fit"].given("method") or not dmet.accuracy)
    ):
        findings.faults.append(
            "dmet.chemical_potential: the block fit needs it, as its blocks must hold all "
            'electrons; or set fit.method to "none" or "projected"'
        )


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
