"""The spin and the mean field of a lattice, where the input leaves them open."""

import itertools
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.input.calculation import Calculation
from dmet_mpi.input.settings.validation import Checked
from dmet_mpi.input.systems.lattice.checks import general_faults, listed_solvers
from dmet_mpi.input.systems.lattice.outline import LatticeOutline
from dmet_mpi.systems.lattice.model import Model
from dmet_mpi.systems.lattice.search.candidates import Keys, doped_orders
from dmet_mpi.systems.lattice.search.free_spin import spin_in_fields
from dmet_mpi.systems.lattice.search.lowest import competing_orders, is_chain, lowest_order
from dmet_mpi.systems.lattice.search.trials import OutOfTime, Trials
from dmet_mpi.systems.lattice.starts import StartOptions, named_start, turns, with_start

LARGEST_GENERAL_FCI = 6  # orbitals of a fragment; 7 give 40 million determinants on one rank


def with_mean_field(
    outline: LatticeOutline,
    fragments: Sequence[Array],
    checked: Mapping[str, Checked[Any]],
) -> tuple[Model, Keys]:
    """The model with its spin and its start, and the keys of [mean_field] that are filled in. An
    input with that spin and those keys gives the same model without any trial."""
    model, tables = outline.data, {name: each.table for name, each in checked.items()}
    table, name = tables["mean_field"], getattr(tables["system"], "name", None)
    is_search = table.start == "search"  # whose own model is never run
    given = dict(table) | ({"start": None} if is_search else {})
    if is_search and (other := named_start(StartOptions.of(given))):
        raise InputError(
            f'mean_field.start: "search" chooses its own; remove the keys of "{other}"'
        )
    asked = StartOptions.of(given)
    is_free = tables["system"].spin is None and model.fields.any()
    is_open = not table.method and not named_start(asked) and not is_chain(model)
    if (
        is_search
        or table.pairing
        and not (model.cell.U > 0).any()
        or _is_exact(model, fragments, tables)
    ):
        is_open = False
    what = "the first {} steps of the search for the lowest mean field"
    steps = outline.deadline.within(itertools.count(), what)
    trials, keys = Trials(table.smearing_beta, steps), Keys()
    with suppress(OutOfTime):
        if is_free and table.method != "ghf" and not (turns(asked) or model.cell.flips_spins):
            model = model.with_spin(spin_in_fields(model, trials))
        if is_open and fragments:
            may_turn = allows_turns(model, fragments, tables, outline.allows_ghf)
            # What `--check` shows if it has no time for the search.
            keys = {"method": "ghf" if model.cell.flips_spins else "uhf"}
            keys = lowest_order(model, trials, may_turn)
    if model.cell.spin_terms and not (keys or table.method or named_start(asked) or table.pairing):
        keys = {"method": "ghf", "start": "paramagnetic"}
    if checked["mean_field"].given("allow_unconverged"):
        keys.pop("allow_unconverged", None)
    if keys.get("method") == "ghf":
        model = model.with_spin(sum(model.nelec) % 2)
    model, method = with_start(model, StartOptions.of(given | keys), name)
    return model, keys | {"method": method} | ({"start": "search"} if is_search else {})


def searched_starts(calculation: Calculation) -> dict[str, Keys]:
    """The keys of [mean_field] for each start of a search, by its name. No start is restricted, so
    that a paramagnet counts only if it is stable."""
    assert calculation.recipe is not None
    model, tables = calculation.data, {k: v for k, v in calculation.settings if v is not None}
    given = calculation.recipe.checked["mean_field"].table
    tables |= {"system": calculation.recipe.checked["system"].table}
    tables["mean_field"] = given.model_copy(update={"pairing": None})
    spatial = [
        model.generalized.spatial(x) if model.generalized else x for x in calculation.fragments
    ]
    may_turn = given.method in (None, "ghf") and allows_turns(
        model, spatial, tables, calculation.recipe.files.allows_ghf
    )
    is_spinor = model.cell.spin_terms and may_turn and not given.pairing
    plain, orders = competing_orders(
        model, bool(is_spinor or may_turn and not model.cell.spin_terms)
    )
    if (model.cell.U > 0).any() and not model.cell.spin_terms:
        orders += doped_orders(model, may_turn)
    found: dict[str, Keys] = {}
    for keys in [plain | {"start": "paramagnetic"}, *orders]:
        if given.method == "rhf" and keys["start"] not in ("paramagnetic", "charge"):
            continue
        method = "ghf" if keys["method"] == "ghf" else given.method or "uhf"
        unpaired = dict.fromkeys(("pairing", "pairing_seed") if method == "ghf" else ())
        name = f"stripe_{keys['period']}" if "period" in keys else keys["start"]
        name += f"_{count + 1}" if (count := sum(x.startswith(name) for x in found)) else ""
        found[name] = keys | {"method": method} | unpaired
    return found


def _is_exact(model: Model, fragments: Sequence[Array], tables: Mapping[str, Any]) -> bool:
    """Whether each impurity is the whole lattice and is solved exactly, for any mean field."""
    bath, least = tables["bath"], min(map(len, fragments), default=0)
    reach = least * (2 if bath.fill and bath.interacting is not False else 1)
    return reach >= len(model.orbital_sites) and listed_solvers(tables) <= {"fci", "dmrg"}


def allows_turns(
    model: Model, fragments: Sequence[Array], tables: Mapping[str, Any], allows_ghf: bool
) -> bool:
    """Whether the rest of the input allows GHF, which does not keep N_alpha - N_beta."""
    if model.cell.flips_spins or not allows_ghf:
        return model.cell.flips_spins
    spin = tables["system"].spin
    # In a field, GHF would move a given spin, and make a ferromagnet of a doped lattice.
    must_keep_spin = (spin is not None or model.is_doped) and model.fields.any()
    is_large = "fci" in listed_solvers(tables) and max(map(len, fragments)) > LARGEST_GENERAL_FCI
    if must_keep_spin or abs(spin or 0) > 1 or is_large or tables["mean_field"].pairing:
        return False
    return not general_faults("ghf", tables) and "fcidump" not in tables["output"].files
