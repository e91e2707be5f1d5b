"""Whether a weighted sum of runs is a reaction, and what its k-point meshes leave uncancelled."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dmet_mpi.errors import InputError
from dmet_mpi.report.theory_text import KCAL_PER_MOL

Record = Mapping[str, Any]

TYPED = 1e-6  # of an atom; one atom too many is a whole energy, so 0.333 does not pass for a third
# The square of a valence orbital's radius in bohr^2. Insulators have from 1 (neon) to 8 (silicon).
SPREAD = 3.0


def require_balance(weights: Sequence[float], runs: Sequence[Record]) -> None:
    """Electrons may be left over, as in an ionisation, and so may protons, which have no energy."""
    held = [run["composition"] for run in runs]
    cores = {pair for each in held for pair in each.get("cores", {}).items()}
    if unlike := [x for x, n in Counter(element for element, _ in cores).items() if n > 1]:
        raise InputError(
            f"compare: the runs' ECPs replace different numbers of electrons of {min(unlike)}, so "
            "their energies have no common zero; run them alike"
        )
    surplus = {
        element: float(np.dot(weights, [each["atoms"].get(element, 0) for each in held]))
        for element in sorted({element for each in held for element in each["atoms"]})
    }
    if abs(np.dot(weights, [each["electrons"] for each in held])) < TYPED:
        surplus.pop("H", None)
    if left := [f"{n:+.6g} {element}" for element, n in surplus.items() if abs(n) > TYPED]:
        raise InputError(
            f"compare: the atoms do not balance, as the coefficients leave {', '.join(left)}. A "
            "crystal's energy is that of one cell, and ghost atoms do not count"
        )


def mesh_error(weights: Sequence[float], runs: Sequence[Record]) -> float:
    """The size of the error that finite meshes leave in the sum, in hartree.

    Each electron's exchange hole meets its own images in the supercell of the mesh. With the Ewald
    term, that leaves 2 pi <r^2> / 3 V an electron (Makov and Payne). It cancels between supercells
    of one volume V, and a molecule has none of it.
    """
    held = [run["composition"] for run in runs]
    densities = [each["electrons"] / (each["supercell_volume"] or np.inf) for each in held]
    terms = 2 * np.pi / 3 * SPREAD * np.multiply(weights, densities)
    error = abs(terms.sum())
    if error > max(np.abs(terms).max() / 2, 1 / KCAL_PER_MOL):
        raise InputError(
            f"compare: the error of the k-point mesh, about {KCAL_PER_MOL * error:.0f} kcal/mol, "
            "does not cancel between these runs. In place of a crystal's run, give a scan of it "
            "over system.kmesh, which stands for the infinite crystal"
        )
    return float(error)
