"""Reasons, read from a run as a whole, not to trust its result."""

from collections.abc import Sequence

import numpy as np

from dmet_mpi.embedding.layout import Layout
from dmet_mpi.state import Iteration, State


def run_warnings(layout: Layout, state: State, status: str) -> list[str]:
    if not state.iterations:
        return []
    return (
        _loop_warnings(state, status)
        + _energy_warnings(layout, state)
        + _isolation_warnings(layout, state)
        + _gap_warnings(state)
    )


def _loop_warnings(state: State, status: str) -> list[str]:
    warnings = list(state.iterations[-1].warnings)
    changes = [str(each.iteration) for each in state.iterations if each.branch_changed]
    if changes:
        warnings.append(f"the fit changed branch in iteration {', '.join(changes)}")
    if anchored := [each.iteration for each in state.iterations if each.anchored]:
        warnings.append(
            f"from iteration {anchored[0]} on, the fit was anchored to the density it had then, as "
            "its own minimum kept vanishing. The result is one of many self-consistent solutions; "
            "check it against other fragments"
        )
    if status == "not converged":
        warnings.append(_advice(state.iterations))
    return warnings


def _energy_warnings(layout: Layout, state: State) -> list[str]:
    """An exact match can cost a large distortion of D, and the energy then runs away with it."""
    mean_field, cell = state.mean_field, layout.cells.cell
    fractional = np.einsum("spp->s", mean_field.density[:, cell]) - (mean_field.density**2).sum(
        axis=(1, 2)
    )
    smeared = fractional.max() > 1e-5 * len(cell)
    if smeared and len(state.iterations) == 1:
        return [
            "the baths come from a smeared density, which is no determinant, so this energy can be "
            "far off; use a self-consistent fit, or a mean field with a gap"
        ]
    # After a smeared start the first energy is too low and the second too high.
    early, last = (
        [each.energy for each in state.iterations[: 1 + smeared]],
        state.iterations[-1].energy,
    )
    shift = last - np.clip(last, min(early), max(early))
    correlation = min(early) - mean_field.energy
    weak = layout.couplings(mean_field.density)
    entangled = np.flatnonzero(layout.couplings(state.density) > 30 * weak + 0.01)
    if abs(shift) > 1e-5 and len(entangled):
        return [
            f"the fit has entangled fragment {layout.cell_fragments[entangled[0]]} with parts "
            f"that it hardly interacts with, and the energy has moved by {shift:+.2g}; take "
            "that as the least error of the result"
        ]
    if mean_field.converged and abs(shift) > max(0.6 * abs(correlation), 1e-4):
        return [
            f"self-consistency moved the energy by {shift:+.4g}, against a correlation energy of "
            f"{correlation:.4g} before; check it with larger fragments"
        ]
    return []


def _gap_warnings(state: State) -> list[str]:
    closed = 1e-6 * np.abs(state.fock).max()
    gaps = [fit["gap"] for fit in state.iterations[-1].fits if fit["verdict"] == "aufbau"]
    if not any(gap is not None and gap < closed for gap in gaps):
        return []
    return ["the low-level gap is closed, so the fit may have other minima, with other energies"]


def _isolation_warnings(layout: Layout, state: State) -> list[str]:
    if not layout.isolated or not state.branches or state.high_level is None:
        return []
    columns = [layout.cells.column[layout.fragments[index]] for index in layout.isolated]
    difference = state.high_level.rdm1 - state.density
    if max(np.abs(difference[:, :, each]).max() for each in columns) < 1e-6:
        return []
    return [
        f"fragment {layout.isolated[0]} has no bath to speak of; the blocks of such "
        "fragments are left out of the fit, whose verdict is on the others"
    ]


def _advice(iterations: Sequence[Iteration]) -> str:
    changes = [iteration.density_change for iteration in iterations]
    text = f"not converged in {len(changes)} iterations: the blocks move by {changes[-1]:.1e}. "
    falling = len(changes) < 12 or min(changes[-5:]) < 0.3 * min(changes[:-5])
    if falling and changes[-1] > 1e-12:
        return text + "Raise dmet.max_iterations and continue with --restart."
    if changes[-1] < 1e-7:
        return text + (
            "That is the noise of the solves: lower solver.tolerance and "
            "solver.electron_tolerance, or raise the tolerances of [dmet]."
        )
    return text + (
        "More iterations are unlikely to help: choose larger fragments (in a molecule, each atom "
        'together with its hydrogens), or take the one-shot energy with fit.method = "none".'
    )
