"""The ranks' impurities in a checkpoint, as docs/checkpoints.md lays them out."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from dmet_mpi.checkpoint.container import Reader
from dmet_mpi.checkpoint.migrations import renamed
from dmet_mpi.checkpoint.records import flatten, nest
from dmet_mpi.common import Array
from dmet_mpi.dmet.solved import Solved
from dmet_mpi.solvers import SLICES, Solution


def impurity_arrays(solved: Mapping[int, list[Solved]], rank: int, leads: bool) -> dict[str, Array]:
    """A rank's slices, each as a dataset of its own; and all else if it `leads` its group."""
    arrays: dict[str, Array] = {}
    for index, solutions in solved.items():
        for age, each in enumerate(reversed(solutions)):
            prefix = f"impurities/{index}/{age}/"
            request = np.array([each.iteration, *each.nelec, each.tolerance, *each.mu])
            whole = {prefix + "request": request} | flatten(each.solution, prefix)
            whole |= flatten(each.coarse, f"{prefix}coarse/")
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
    for _, tree in sorted(nest(renamed(arrays, reader.version)).items(), reverse=True):
        iteration, n_alpha, n_beta, tolerance, *mu = tree["request"].tolist()
        wave_function = flatten(tree.get("wave_function", {}), "")
        solution = Solution(tree["energy"], tree["rdm1"], wave_function, tree["uncertainty"])
        request = int(iteration), np.array(mu), tolerance, (int(n_alpha), int(n_beta))
        solutions.append(Solved(*request, solution, tree.get("coarse", {})))
    return solutions
