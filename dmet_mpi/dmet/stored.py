"""The names under which a run's state is stored, as in docs/checkpoints.md.

Every checkpoint ever written must stay readable. A change to these names, or to the fields of the
records that they store, needs a new `FORMAT_VERSION` and a migration here.
"""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from dmet_mpi.checkpoint.container import Reader
from dmet_mpi.common import Array
from dmet_mpi.dmet.baths.base import EmbeddingBasis
from dmet_mpi.dmet.chemical_potential import ChemicalPotentialSearch
from dmet_mpi.dmet.partition import HighLevel
from dmet_mpi.dmet.pool import ImpurityTime
from dmet_mpi.dmet.solved import Solved
from dmet_mpi.dmet.state import FitSummary, Iteration, Reserve, State
from dmet_mpi.mean_field.base import MeanField
from dmet_mpi.solvers import SLICES, Solution
from dmet_mpi.symmetry.translations import Translations

Tree = dict[str, Any]  # nested dictionaries with arrays or numbers as leaves

# For each format, how it renamed the arrays under state/ or under an impurity.
RENAMED_IN = {
    2: {
        r"(target|anchor|branches/.*|diis/.*)": r"update/\1",
        r"(bases/\d+)": r"\1/orbitals",
        r"chemical_potential/(.*)": r"search/\1",
    },
    3: {
        r"high_level/energy": r"high_level/totals/democratic",
        r"high_level/cumulant_energy": r"high_level/totals/cumulant",
        r"high_level/fragment_energies": r"high_level/shares/democratic",
        r"high_level/cumulant_fragment_energies": r"high_level/shares/cumulant",
        r"(\d+/coarse)/energy": r"\1/energies/democratic",
        r"(\d+/coarse)/cumulant_energy": r"\1/energies/cumulant",
    },
}


def state_contents(state: State) -> tuple[dict[str, Any], dict[str, Array]]:
    """The header entries and the arrays that hold `state`."""
    header = {
        "mean_field_warnings": state.mean_field.warnings,
        "iterations": [iteration.as_json() for iteration in state.iterations],
    }
    return header, _flatten(state, "state/")


def read_state(reader: Reader) -> State:
    tree = _nest(_migrated(reader.arrays("state/"), reader.version))
    mean_field = tree["mean_field"] | {
        "translations": Translations(**tree["mean_field"]["translations"]),
        "warnings": tuple(reader.header["mean_field_warnings"]),
    }
    return State(
        mean_field=MeanField(**mean_field),
        density=tree["density"],
        fock=tree["fock"],
        update=_flatten(tree.get("update", {}), ""),
        search=ChemicalPotentialSearch(**tree["search"]) if "search" in tree else None,
        bases={
            int(index): EmbeddingBasis(**basis | {"saved": _flatten(basis.get("saved", {}), "")})
            for index, basis in tree.get("bases", {}).items()
        },
        high_level=HighLevel(**tree["high_level"]) if "high_level" in tree else None,
        iterations=tuple(map(_iteration, reader.header["iterations"])),
        reserve=_reserve(tree["reserve"]) if "reserve" in tree else None,
    )


def _reserve(tree: Tree) -> Reserve:
    high_level, update = HighLevel(**tree["high_level"]), _flatten(tree.get("update", {}), "")
    return Reserve(tree["iteration"], tree["density"], tree["fock"], high_level, update)


def _iteration(record: dict[str, Any]) -> Iteration:
    fits = [FitSummary(**each) for each in record["fits"]]
    times = [ImpurityTime(**each) for each in record["impurities"]]
    energies = record.get("energies", {"democratic": record["energy"], "cumulant": None})
    return replace(Iteration(**record), fits=fits, impurities=times, energies=energies)


def impurity_arrays(solved: Mapping[int, list[Solved]], rank: int, leads: bool) -> dict[str, Array]:
    """A rank's slices, each as a dataset of its own; and all else if it `leads` its group."""
    arrays: dict[str, Array] = {}
    for index, solutions in solved.items():
        for age, each in enumerate(reversed(solutions)):
            prefix = f"impurities/{index}/{age}/"
            request = np.array([each.iteration, *each.nelec, each.tolerance, *each.mu])
            whole = {prefix + "request": request} | _flatten(each.solution, prefix)
            whole |= _flatten(each.coarse, f"{prefix}coarse/")
            for key in each.slices:
                name = f"{prefix}wave_function/{key}"
                arrays[f"{name}/{rank}"] = whole.pop(name)
            arrays |= whole if leads else {}
    return arrays


def stored_impurities(reader: Reader) -> dict[int, bool]:
    """Their indices, and whether each is in slices."""
    names = [name for name in reader.header["checksums"] if name.startswith("impurities/")]
    sliced = {int(name.split("/")[1]) for name in names if SLICES in name}
    return {i: i in sliced for i in sorted({int(name.split("/")[1]) for name in names})}


def read_impurity(reader: Reader, index: int, part: int = 0, parts: int = 1) -> list[Solved]:
    """With one of some even shares of the rows of its slices."""
    prefix, solutions = f"impurities/{index}/", []
    arrays, slices = reader.arrays(prefix, without=SLICES), defaultdict(list)
    for name in reader.header["checksums"]:
        if name.startswith(prefix) and SLICES in name:
            whole, _, rank = name.rpartition("/")
            slices[whole].append(int(rank))
    for whole, ranks in slices.items():
        names = [f"{whole}/{rank}" for rank in sorted(ranks)]
        arrays[whole.removeprefix(prefix)] = reader.rows(names, part, parts)
    for _, tree in sorted(_nest(_migrated(arrays, reader.version)).items(), reverse=True):
        iteration, n_alpha, n_beta, tolerance, *mu = tree["request"].tolist()
        wave_function = _flatten(tree.get("wave_function", {}), "")
        solution = Solution(tree["energy"], tree["rdm1"], wave_function, tree["uncertainty"])
        request = int(iteration), np.array(mu), tolerance, (int(n_alpha), int(n_beta))
        solutions.append(Solved(*request, solution, tree.get("coarse", {})))
    return solutions


def _migrated(arrays: dict[str, Array], version: int) -> dict[str, Array]:
    for renamed in (names for since, names in RENAMED_IN.items() if since > version):
        for pattern, new in renamed.items():
            arrays = {re.sub(f"^{pattern}$", new, name): array for name, array in arrays.items()}
    return arrays


def _flatten(tree: Any, prefix: str) -> dict[str, Array]:
    """The arrays and numbers in nested dictionaries and records; tuples belong in the header."""
    arrays: dict[str, Array] = {}
    items = {f.name: getattr(tree, f.name) for f in fields(tree)} if is_dataclass(tree) else tree
    for name, value in items.items():
        if isinstance(value, dict) or is_dataclass(value):
            arrays |= _flatten(value, f"{prefix}{name}/")
        elif value is not None and not isinstance(value, tuple):
            arrays[f"{prefix}{name}"] = np.asarray(value)
    return arrays


def _nest(arrays: Mapping[str, Array]) -> Tree:
    tree: Tree = {}
    for path, array in arrays.items():
        *groups, name = path.split("/")
        node = tree
        for group in groups:
            node = node.setdefault(group, {})
        node[name] = array if array.ndim else array.item()
    return tree
