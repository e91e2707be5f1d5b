"""The names under which a run's state is stored: format version 1, as in docs/checkpoints.md.

Every checkpoint ever written must stay readable. A change to these names, or to the fields of the
records that they store, needs a new `FORMAT_VERSION` and a migration here.
"""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.embedding.acceleration import History
from dmet_mpi.embedding.chemical_potential import Search
from dmet_mpi.embedding.host import Solved
from dmet_mpi.embedding.partition import HighLevel
from dmet_mpi.fitting.result import Branch
from dmet_mpi.solvers import Solution
from dmet_mpi.state import Iteration, State
from dmet_mpi.storage.container import Reader
from dmet_mpi.systems import MeanField, Translations

Tree = dict[str, Any]  # nested dictionaries with arrays, numbers or None as leaves


def state_contents(state: State) -> tuple[dict[str, Any], dict[str, Array]]:
    """The header entries and the arrays that hold `state`."""
    mean_field = vars(state.mean_field) | {"translations": _fields(state.mean_field.translations)}
    header = {
        "mean_field_warnings": mean_field.pop("warnings"),
        "iterations": [_fields(iteration) for iteration in state.iterations],
    }
    tree = {
        "mean_field": mean_field,
        "density": state.density,
        "fock": state.fock,
        "target": state.target,
        "anchor": state.anchor,
        "branches": {str(spin): _fields(branch) for spin, branch in enumerate(state.branches)},
        "diis": state.history and _fields(state.history),
        "chemical_potential": state.search and _fields(state.search),
        "bases": {str(index): basis for index, basis in state.bases.items()},
        "high_level": state.high_level and _fields(state.high_level),
    }
    return header, _flatten(tree, "state/")


def read_state(reader: Reader) -> State:
    tree = _nest(reader.arrays("state/"))
    mean_field = tree["mean_field"] | {
        "translations": Translations(**tree["mean_field"]["translations"]),
        "warnings": tuple(reader.header["mean_field_warnings"]),
    }
    return State(
        mean_field=MeanField(**mean_field),
        density=tree["density"],
        fock=tree["fock"],
        target=tree.get("target"),
        anchor=tree.get("anchor"),
        branches=tuple(Branch(**branch) for _, branch in sorted(tree.get("branches", {}).items())),
        history=History(**tree["diis"]) if "diis" in tree else None,
        search=Search(**tree["chemical_potential"]) if "chemical_potential" in tree else None,
        bases={int(index): basis for index, basis in tree.get("bases", {}).items()},
        high_level=HighLevel(**tree["high_level"]) if "high_level" in tree else None,
        iterations=tuple(Iteration(**record) for record in reader.header["iterations"]),
    )


def impurity_arrays(solved: Mapping[int, list[Solved]]) -> dict[str, Array]:
    arrays: dict[str, Array] = {}
    for index, solutions in solved.items():
        for age, each in enumerate(reversed(solutions)):
            tree = {
                "request": np.array([each.iteration, *each.nelec, each.tolerance, *each.mu]),
                **_fields(each.solution),
            }
            arrays |= _flatten(tree, f"impurities/{index}/{age}/")
    return arrays


def stored_impurities(reader: Reader) -> list[int]:
    names = (name.split("/") for name in reader.header["checksums"])
    return sorted({int(parts[1]) for parts in names if parts[0] == "impurities"})


def read_impurity(reader: Reader, index: int) -> list[Solved]:
    solutions = []
    for _, tree in sorted(_nest(reader.arrays(f"impurities/{index}/")).items(), reverse=True):
        iteration, n_alpha, n_beta, tolerance, *mu = tree["request"].tolist()
        wave_function = _flatten(tree.get("wave_function", {}), "")
        solution = Solution(tree["energy"], tree["rdm1"], wave_function, tree["uncertainty"])
        solutions.append(
            Solved(int(iteration), np.array(mu), tolerance, (int(n_alpha), int(n_beta)), solution)
        )
    return solutions


def _fields(record: Any) -> Tree:
    return {field.name: getattr(record, field.name) for field in fields(record)}


def _flatten(tree: Tree, prefix: str) -> dict[str, Array]:
    arrays: dict[str, Array] = {}
    for name, value in tree.items():
        if isinstance(value, dict):
            arrays |= _flatten(value, f"{prefix}{name}/")
        elif value is not None:
            arrays[prefix + name] = np.asarray(value)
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
