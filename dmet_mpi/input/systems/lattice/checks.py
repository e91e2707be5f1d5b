"""What a lattice's spin space asks of the other tables, and hints on the choice of method."""

from collections.abc import Mapping, Sequence
from typing import Any

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.fitting.methods import METHODS
from dmet_mpi.input.findings import Findings
from dmet_mpi.input.settings.schema import SpectraSettings
from dmet_mpi.input.settings.validation import Checked
from dmet_mpi.systems.lattice.model import Model
from dmet_mpi.systems.lattice.pairing import form_factors
from dmet_mpi.systems.lattice.starts import charge_order_hint
from dmet_mpi.systems.zone import tour

GENERAL_SOLVERS = ("fci", "dmrg", "hf")


def check_lattice(
    model: Model,
    fragments: Sequence[Array],
    checked: Mapping[str, Checked[Any]],
    findings: Findings,
) -> dict[str, bool]:
    """Returns the keys of [bath] that are filled in."""
    tables = {name: each.table for name, each in checked.items()}
    if model.generalized or model.is_complex:
        what = (
            "pairing" if model.pairing else "ghf" if model.is_noncollinear else "complex hoppings"
        )
        findings.faults += general_faults(
            "spin-orbit coupling" if model.cell.spin_terms else what, tables
        )
    if model.pairing and fragments:
        findings.faults += _pairing_faults(model, fragments, tables)
    # Where every impurity is the whole lattice, the low level does not matter.
    is_whole = 2 * min(map(len, fragments), default=0) >= len(model.orbital_sites)
    findings.warnings += charge_order_hint(model) + ([] if is_whole else _fit_hints(model, tables))
    if "spectra" in tables:
        with findings.collect():
            _check_spectra(model, tables["spectra"])
    interacting = tables["bath"].interacting
    return {"interacting": is_whole if interacting is None else interacting}


def _check_spectra(model: Model, table: SpectraSettings) -> None:
    if table.range and not table.range[0] < table.range[1]:
        raise InputError("spectra.range: needs the lower end first, as in [-8, 8]")
    try:
        tour(model.torus.shape, model.cell.vectors, table.path)
    except InputError as error:
        raise InputError(f"spectra.path: {error}") from None


def listed_solvers(tables: Mapping[str, Any]) -> set[str]:
    method = tables["solver"].method
    return {method} if isinstance(method, str) else set(method)


def general_faults(what: str, tables: Mapping[str, Any]) -> list[str]:
    """What the solvers and the bath cannot do over spin orbitals, which `what` needs."""
    faults = []
    if other := sorted(listed_solvers(tables) - {*GENERAL_SOLVERS}):
        faults.append(
            f"solver.method: {other[0]} does not go with {what}; use {' or '.join(GENERAL_SOLVERS)}"
        )
    if tables["bath"].method != "dmet":
        faults.append(f'bath.method: the MP2 bath does not go with {what}; use "dmet"')
    return faults


def _pairing_faults(
    model: Model, fragments: Sequence[Array], tables: Mapping[str, Any]
) -> list[str]:
    faults = []
    if tables["fit"].method == "projected":
        faults.append('fit.method: "projected" has no chemical potential for pairing; use "ls"')
    if not tables["dmet"].chemical_potential:
        faults.append("dmet.chemical_potential: pairing needs it, to hold the mean filling")
    if not any(form_factors(model, [each])[0].any() for each in fragments):
        faults.append(
            'mean_field.pairing: "d" pairs live on bonds, and no fragment holds two neighbouring '
            "correlated sites; choose larger fragments"
        )
    return faults


def _fit_hints(model: Model, tables: Mapping[str, Any]) -> list[str]:
    cell, fit, hints = model.cell, tables["fit"], []
    if model.pairing and fit.region == "fragment" and fit.method in METHODS:
        hints.append(
            "a fit of the fragments' blocks alone tends to lose the pairing and to overbind; "
            'compare with fit.region = "impurity"'
        )
    if model.pairing and model.is_doped and tables["bath"].interacting and (cell.U > 0).any():
        hints.append(
            "with pairing, the interacting bath of a doped lattice has competing solutions, whose "
            "energies differ by up to 0.05 t a site; compare with bath.interacting = false"
        )
    if (
        "spectra" in tables
        and cell.U.any()
        and (fit.region != "impurity" or tables["bath"].interacting)
    ):
        hints.append(
            "a spectrum needs the fit over the impurity and the bare bath; with others, the gap of "
            "a Mott insulator without order can be ten times too small"
        )
    if model.pairing and model.pairing.seed and fit.method == "none":
        hints.append("in one shot the pairing is that of the start; use a self-consistent fit")
    if model.is_doped and not model.pairing and (cell.U[cell.is_correlated] < 0).all():
        hints.append('a doped lattice with U < 0 superconducts; set mean_field.pairing = "s"')
    return hints
