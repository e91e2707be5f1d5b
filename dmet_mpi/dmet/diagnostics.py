"""Reasons, read from a run as a whole, not to trust its result."""

import numpy as np

from dmet_mpi.dmet.loop import Loop
from dmet_mpi.dmet.state import State
from dmet_mpi.dmet.stopping import MOST_DEPARTURES, NOISE
from dmet_mpi.embedding.fragmentation import Fragmentation
from dmet_mpi.method.own_parts import name_of

SMEARED = 1e-5  # Tr(D - D^2) an orbital, from which D is no determinant
MOVED = 1e-5  # a change of the energy that is more than the loop's tolerance
# Self-consistency is suspect once it moves the energy by this share of the correlation energy,
LARGE_SHARE, LARGE_MOVE = 0.6, 1e-4  # and by this much at least
ENTANGLED_FACTOR, ENTANGLED = 30, 0.01  # a coupling so far above the mean field's is the fit's own
ROUNDING = 1e-12  # a change of the blocks that the arithmetic causes
DISAGREEMENT = 1e-3  # hartree: near chemical accuracy
DISTORTED = 0.25  # of the correlation energy; see docs/fits.md
ANOTHER_STATE = 0.6  # of an electron; a breaking bond or a restored spin symmetry moves at most 0.5
HIGHER_SPIN = 0.6  # of the way to the next S(S + 1); a broken-symmetry determinant is a third


def run_warnings(loop: Loop, state: State, status: str) -> list[str]:
    if not state.iterations:
        return []
    return [
        *state.iterations[-1].warnings,
        *loop.update.warnings(state),
        *_energy_warnings(loop.fragmentation, state),
        *_method_warnings(loop, state),
        *(_state_warnings(loop.fragmentation, state) if loop.rule.finished(state) else []),
        *([_advice(loop, state)] if status == "not converged" else []),
    ]


def _is_whole(fragmentation: Fragmentation, state: State) -> bool:
    """Whether every impurity is the whole system, also where that is only so for this D."""
    shapes = [basis.orbitals.shape for basis in state.bases.values()]
    return fragmentation.exact or bool(shapes) and all(norb == size for _, norb, size in shapes)


def _method_warnings(loop: Loop, state: State) -> list[str]:
    """On choices that are known to cost accuracy."""
    last, mean_field, warnings = state.iterations[-1], state.mean_field, []
    hamiltonian = loop.fragmentation.hamiltonian
    better = hamiltonian.more_accurate
    other = last.energies.get("cumulant")
    if loop.options.energy == "democratic" and other and abs(other - last.energy) > DISAGREEMENT:
        warnings.append(
            f"the democratic energy and the cumulant energy differ by {other - last.energy:+.2g}. "
            f"The second is usually the better; for an accurate energy, set {better}"
        )
    if len(set(map(name_of, loop.fragmentation.solvers))) > 1:
        warnings.append(
            "the fragments have different solvers, and their sum can overcorrelate, above all in "
            "energy differences; in a molecule or a crystal, [active] subtracts the cheaper theory"
        )
    filled = [index for index, basis in state.bases.items() if basis.n_filled]
    if filled and not loop.fragmentation.exact:
        warnings.append(
            f"the bath of fragment {filled[0]} was filled with unentangled orbitals "
            f"({state.bases[filled[0]].n_filled}), so its energy depends on the rest of the system "
            "being small; to compare systems, set bath.fill = false"
        )
    is_uncorrected = state.high_level and state.high_level.energy_uncertainty is None
    if is_uncorrected and not loop.options.chemical_potential:
        warnings.append(
            "this energy is from a checkpoint of an earlier release, and is not corrected for "
            "the error in the number of electrons; use --overwrite before you compare it"
        )
    lacks_estimate = loop.options.error_estimate and "error_estimate" not in last.timings
    if lacks_estimate and loop.rule.finished(state):
        warnings.append("there is no error estimate, as the run had ended without; use --overwrite")
    raised = (last.low_level_energy or mean_field.energy) - mean_field.energy
    correlation = mean_field.energy - (other or last.energy)
    is_suspect = hamiltonian.stays_near_mean_field and not _is_whole(loop.fragmentation, state)
    if is_suspect and raised > max(DISTORTED * abs(correlation), LARGE_MOVE):
        warnings.append(
            f"self-consistency has raised the mean-field energy of D by {raised:.3g}, against a "
            f"correlation energy of {-correlation:.3g}, so its baths may be poor; compare with "
            f'fit.method = "projected", or {better}'
        )
    return warnings


def _state_warnings(fragmentation: Fragmentation, state: State) -> list[str]:
    """On a result that is another electronic state than the one asked for."""
    if fragmentation.hamiltonian.symmetry.is_periodic or not state.high_level:
        return []  # in an extended system the mean field is no more than a start
    warnings, change = [], state.high_level.rdm1 - state.mean_field.density
    if (moved := np.abs(np.linalg.eigvalsh(change)).max()) > ANOTHER_STATE:
        warnings.append(
            f"the solver has left the mean field's state: {moved:.2f} of an electron sits in "
            "another orbital. It seeks the lowest state, and does not keep occupations that were "
            "chosen, as with irrep_nelec"
        )
    unpaired = abs(fragmentation.hamiltonian.nelec[0] - fragmentation.hamiltonian.nelec[1])
    asked, higher = (n / 2 * (n / 2 + 1) for n in (unpaired, unpaired + 2))
    found = state.high_level.spin_squares.max()
    # A singlet's mean field with broken symmetry has any S^2, and its impurities inherit that.
    if found > asked + HIGHER_SPIN * (higher - asked) and (
        unpaired or _is_whole(fragmentation, state)
    ):
        warnings.append(
            f"S^2 is {found:.2f} in an impurity, where a multiplicity of {unpaired + 1} has "
            f"{asked:.2f} and one of {unpaired + 3} has {higher:.2f}. The solver keeps only "
            "N_alpha - N_beta, so it may have found a state of higher spin; compare with "
            f"system.spin = {unpaired + 2}"
        )
    return warnings


def _energy_warnings(fragmentation: Fragmentation, state: State) -> list[str]:
    """An exact match can cost a large distortion of D, and the energy then runs away with it."""
    if fragmentation.spins.is_paired:
        return []  # its first energy is that of the seed, and nothing to compare with
    mean_field, cell = state.mean_field, fragmentation.cells.cell
    density = mean_field.density
    fractional = np.einsum("spp->s", density[:, cell]).real - np.sum(
        np.abs(density) ** 2, axis=(1, 2)
    )
    smeared = fractional.max() > SMEARED * len(cell)
    if smeared and len(state.iterations) == 1:
        return [
            "the baths come from a smeared density, which is no determinant, so this energy can be "
            "far off; use a self-consistent fit, or a mean field with a gap"
        ]
    # After a smeared start the first energy is too low and the second too high.
    early = [each.energy for each in state.iterations[: 1 + smeared]]
    last = state.iterations[-1].energy
    shift = last - np.clip(last, min(early), max(early))
    correlation = min(early) - mean_field.energy
    weak = fragmentation.mean_field_couplings
    entangled = np.flatnonzero(
        fragmentation.couplings(state.density) > ENTANGLED_FACTOR * weak + ENTANGLED
    )
    if abs(shift) > MOVED and len(entangled):
        return [
            f"the fit has entangled fragment {fragmentation.cell_fragments[entangled[0]]} with "
            f"parts that it hardly interacts with, and the energy has moved by {shift:+.2g}; take "
            "that as the least error of the result"
        ]
    holes = any(fit.verdict not in ("aufbau", "least-squares") for fit in state.iterations[-1].fits)
    raised = shift > max(DISTORTED * abs(correlation), LARGE_MOVE)
    if not fragmentation.hamiltonian.stays_near_mean_field and holes and raised and not smeared:
        return [
            f"the fit has closed the mean field's gap and raised the energy by {shift:.4g}, "
            f"against a correlation energy of {correlation:.4g} before; compare with "
            'fit.method = "projected"'
        ]
    if mean_field.converged and abs(shift) > max(LARGE_SHARE * abs(correlation), LARGE_MOVE):
        return [
            f"self-consistency moved the energy by {shift:+.4g}, against a correlation energy of "
            f"{correlation:.4g} before; check it with larger fragments"
        ]
    return []


def _advice(loop: Loop, state: State) -> str:
    changes = [iteration.density_change for iteration in state.iterations]
    text = f"not converged in {len(changes)} iterations: the blocks move by {changes[-1]:.1e}. "
    if state.departures >= MOST_DEPARTURES:
        return (
            f"not converged: each of the {state.departures} solutions that the run found was "
            'unstable. Set mean_field.start = "search", or choose other fragments.'
        )
    falling = len(changes) < 12 or min(changes[-5:]) < 0.3 * min(changes[:-5])
    has_stalled = loop.rule.has_stalled(state)
    if falling and not has_stalled and changes[-1] > ROUNDING:
        return text + "Raise dmet.max_iterations and continue with --restart."
    if changes[-1] < NOISE:
        return text + (
            "That is the noise of the solves: lower solver.tolerance and "
            "solver.electron_tolerance, or raise the tolerances of [dmet]."
        )
    whole = loop.fragmentation.hamiltonian
    has_better = whole.stays_near_mean_field and not loop.options.bath.has_error_estimate
    ways = [
        *whole.other_mean_fields(loop.fragmentation.spins),
        *loop.update.alternatives,
        whole.more_accurate if has_better else 'fit.method = "none" for one shot',
    ]
    allowed = " (dmet.patience = 0 allows them)" if has_stalled else ""
    return (
        f"{text}The run wanders, so more iterations are unlikely to help{allowed}. "
        f"Set {', or '.join(ways)}."
    )
