"""The spin and the mean field of a lattice, where the input leaves them open."""

import itertools
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from dmet_mpi.common import Array
from dmet_mpi.input.settings.validation import Checked
from dmet_mpi.input.systems.lattice.checks import general_faults, listed_solvers
from dmet_mpi.input.systems.lattice.outline import LatticeOutline
from dmet_mpi.systems.lattice.model import Model
from dmet_mpi.systems.lattice.search.candidates import Keys
from dmet_mpi.systems.lattice.search.free_spin import spin_in_fields
from dmet_mpi.systems.lattice.search.lowest import is_chain, lowest_order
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
    asked = StartOptions.of(dict(table))
    is_free = tables["system"].spin is None and model.fields.any()
    is_open = not table.method and not named_start(asked) and not is_chain(model)
    if table.pairing and not (model.cell.U > 0).any() or _is_exact(model, fragments, tables):
        is_open = False
    what = "the first {} steps of the search for the lowest mean field"
    steps = outline.deadline.within(itertools.count(), what)
    trials, keys = Trials(table.smearing_beta, steps), Keys()
    with suppress(OutOfTime):
        if is_free and table.method != "ghf" and not turns(asked):
            model = model.with_spin(spin_in_fields(model, trials))
        if is_open and fragments:
            keys = {"method": "uhf"}  # what `--check` shows if it has no time for the search
            may_turn = outline.allows_ghf and _may_turn(model, fragments, tables)
            keys = lowest_order(model, trials, may_turn)
    if checked["mean_field"].given("allow_unconverged"):
        keys.pop("allow_unconverged", None)
    if keys.get("method") == "ghf":
        model = model.with_spin(sum(model.nelec) % 2)
    model, method = with_start(model, StartOptions.of(dict(table) | keys), name)
    return model, keys | {"method": method}


def _is_exact(model: Model, fragments: Sequence[Array], tables: Mapping[str, Any]) -> bool:
    """Whether each impurity is the whole lattice and is solved exactly, for any mean field."""
    bath, least = tables["bath"], min(map(len, fragments), default=0)
    reach = least * (2 if bath.fill and bath.interacting is not False else 1)
    return reach >= len(model.orbital_sites) and listed_solvers(tables) <= {"fci", "dmrg"}


def _may_turn(model: Model, fragments: Sequence[Array], tables: Mapping[str, Any]) -> bool:
    """Whether the rest of the input allows GHF, which does not keep N_alpha - N_beta."""
    spin = tables["system"].spin
    # In a field, GHF would move a given spin, and make a ferromagnet of a doped lattice.
    must_keep_spin = (spin is not None or model.is_doped) and model.fields.any()
    is_large = "fci" in listed_solvers(tables) and max(map(len, fragments)) > LARGEST_GENERAL_FCI
    if must_keep_spin or abs(spin or 0) > 1 or is_large or tables["mean_field"].pairing:
        return False
    return not general_faults("ghf", tables) and "fcidump" not in tables["output"].files
