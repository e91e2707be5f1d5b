"""What tells one solution of a lattice from another, read from the results of its run."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dmet_mpi.common import Array

Record = Mapping[str, Any]

# Solutions whose marks differ by less are one. A run ends within a tenth of this, even where a mode
# settles slowly, and the weakest order that is worth a name has ten times as much.
ALIKE = 3e-3
JUMP, STEEPER = 0.04, 2.5  # the least change of a mark, and over its changes in the steps nearby


def marks(run: Record) -> dict[str, float]:
    """No shift of the lattice and no rotation of all spins changes these."""
    observed = run["observables"]
    populations = np.reshape(observed["populations"], (-1, len(run["geometry"]["positions"])))
    return {
        "moment": float(np.sqrt(np.sum(np.square(observed["moment_vectors"]), axis=1).mean()) / 2),
        "charge_wave": float(populations.std(axis=0).max()),
        "pairing": observed["pairing"] or 0.0,
        "double_occupancy": float(np.mean(observed["double_occupancy"])),
        "staggered_magnetization": observed["staggered_magnetization"],
    }


def _numbers(run: Record) -> Array:
    """The sublattices' populations count too, as they tell the two senses of a charge order."""
    sites = len(run["geometry"]["positions"])
    spread = np.reshape(run["observables"]["populations"], (-1, sites)).mean(axis=0).std()
    return np.array([*marks(run).values(), spread])


def are_alike(first: Record, second: Record) -> bool:
    """Whether two converged runs of one model have found the same solution."""
    energy = abs(first["energy_per_site"] - second["energy_per_site"])
    scale = max(abs(first["energy_per_site"]), 1.0)
    return bool(np.abs(_numbers(first) - _numbers(second)).max() < ALIKE and energy < ALIKE * scale)


def jumps(runs: Sequence[Record]) -> list[tuple[int, int]]:
    """The neighbours among a scan's converged points between which its solution jumps."""
    places = [index for index, run in enumerate(runs) if run["converged"]]
    if len(places) < 2:
        return []
    changes = np.abs(np.diff([_numbers(runs[index]) for index in places], axis=0))
    padded = np.pad(changes, ((1, 1), (0, 0)), mode="reflect" if len(changes) > 1 else "constant")
    is_jump = (changes > JUMP) & (changes > STEEPER * np.minimum(padded[:-2], padded[2:]))
    return [(places[k], places[k + 1]) for k in np.flatnonzero(is_jump.any(axis=1))]


def order_name(run: Record) -> str:
    found, system = marks(run), run["input"]["system"]
    vectors, is_faint = np.array(run["observables"]["moment_vectors"]), 3 * ALIKE
    directions = np.linalg.svd(vectors / np.sqrt(len(vectors)), compute_uv=False)
    if found["moment"] < is_faint:
        name = "charge order" if found["charge_wave"] > is_faint else "paramagnetic"
    elif len(directions) > 1 and directions[1] > is_faint:
        name = "canted" if system["field"] else "spiral"
    elif np.linalg.norm(vectors.mean(axis=0)) > 1.9 * found["moment"]:
        name = "ferromagnetic"
    elif found["staggered_magnetization"] > 0.7 * found["moment"]:
        name = "Néel"
    else:
        name = "stripes" if found["charge_wave"] > ALIKE else "antiferromagnetic"
    return name + " with pairs" * (found["pairing"] > ALIKE)


def summary(run: Record) -> dict[str, Any]:
    """Of one among several solutions."""
    if not run["observables"] or not run["observables"]["moment_vectors"]:
        return {"status": run["status"], "order": None, "energy_per_site": None}
    kept = {key: run["observables"][key] for key in ("order_parameter", "chern_number")}
    head = {"status": run["status"], "order": order_name(run)}
    return head | {"energy_per_site": run["energy_per_site"]} | marks(run) | kept
