"""The next D is the projector with the fragments' blocks and the least Tr(fD): docs/fits.md."""

from dataclasses import dataclass, fields, replace

import numpy as np

from dmet_mpi.common import Array, Progress, Saved
from dmet_mpi.dmet.convergence import stalled
from dmet_mpi.dmet.state import State
from dmet_mpi.dmet.updates.base import Settled, Step, Update, summary
from dmet_mpi.dmet.updates.spin_mirror import SpinMirror
from dmet_mpi.dmet.updates.ties import Ties
from dmet_mpi.embedding.fragmentation import Fragmentation
from dmet_mpi.fitting.methods import FitOptions, judge, solve
from dmet_mpi.fitting.problem import Blocks
from dmet_mpi.fitting.result import Branch, Outcome
from dmet_mpi.numerics.diis import extrapolate

# The level shift starts at the largest coupling between fragments, and grows by this factor up to
# this many of them. A third of it lets D oscillate, and three times it takes a third longer.
SHIFT_GROWTH, LARGEST_SHIFT = 3.0, 10.0
MIXING, DAMPED_ABOVE = 0.5, 1e-2  # with it, DIIS waits for this change, or it can run far away
FAR_ON_LATTICE = 3e-3  # the same for lattices, whose solutions lie closer together
DIIS_DEPTH, SHIFTED_DEPTH = 8, 12  # older steps are too far away; the shift adds slow modes
ROUNDING = 1e-9  # of a block's eigenvalues
CLOSED_GAP = 1e-6  # of the largest element of f
UNFITTED = 1e-6  # a difference between D and the 1-RDM that is more than the solves' noise


@dataclass(frozen=True)
class BlockFitOptions:
    fit: FitOptions
    diis: bool
    update_fock: bool
    anchor_after: int
    patience: int


class BlockFit(Update):
    """A run that does not settle goes on with f - eta A in place of f, where A follows D. Unlike
    f, that has one minimum near D; and once A = D, it has the stationary points of f.

    Saves the packed blocks (nspin, m) that D was fitted to as `target`, where each spin's fit ended
    as `branches/SPIN/`, what went into and came out of each iteration as `diis/`, and eta and A as
    `level_shift` and `centre`. A checkpoint of format 1 may have a fixed eta A as `anchor`.
    """

    def __init__(self, fragmentation: Fragmentation, options: BlockFitOptions) -> None:
        super().__init__(fragmentation)
        self.options, self._ties = options, Ties(fragmentation, self.blocks)

    def step(
        self, state: State, fock: Array, rdm1: Array, settled: Settled, progress: Progress
    ) -> Step:
        saved, tied = dict(state.update), self._ties.is_due(state, self.options.patience)
        if tied and not state.iterations[-1].tied:
            saved = self.continuation(saved)
        shift = self._level_shift(state, tied)
        fock = (fock if self.options.update_fock else state.mean_field.fock) - saved.get(
            "anchor", 0
        )
        blocks = self._ties.averaged(self.blocks_of(rdm1)) if tied else self.blocks_of(rdm1)
        fitted = saved["target"] if "target" in saved else self.blocks_of(state.density)
        change = max(self.blocks.largest(blocks - fitted), float(np.abs(fock - state.fock).max()))
        given, found = fitted, blocks
        if shift:  # A is then one more variable of the fixed point
            centre = saved.get("centre", state.density)
            change = max(change, float(np.abs(state.density - centre).max()))
            given = np.hstack([fitted, centre.reshape(len(fock), -1)])
            found = np.hstack([blocks, state.density.reshape(len(fock), -1)])
        following, history = self._accelerated(saved, shift, change, given, found)
        target, rest = np.hsplit(found if settled(change) else following, [blocks.shape[1]])
        centre = rest.reshape(fock.shape) if shift else 0 * fock

        step = self._fit(fock, shift * centre, target, _branches(saved), progress)
        step.saved.update({} if any(each.new_branch for each in step.fits) else history)
        step.saved.update({"level_shift": np.array(shift), "centre": centre} if shift else {})
        step.saved.update(
            {name: state.update[name] for name in ("anchor", "passed_over") if name in state.update}
        )
        return replace(
            step, change=change, anchored="anchor" in saved, level_shift=shift, tied=tied
        )

    def _accelerated(
        self, saved: Saved, shift: float, change: float, given: Array, found: Array
    ) -> tuple[Array, Saved]:
        """What to fit next, after `given` has led to `found`; and the history for DIIS."""
        far = FAR_ON_LATTICE if self.fragmentation.hamiltonian.n_sites else DAMPED_ABOVE
        if shift and (change > far or not self.options.diis):
            is_block = np.arange(given.shape[1]) < len(self.blocks.rows)
            return np.where(is_block, given + MIXING * (found - given), found), {}
        if "target" not in saved or not self.options.diis:
            return found, {}  # the mean field was fitted to no blocks, so DIIS starts a step later
        earlier = saved if shift == saved.get("level_shift", 0) else {}
        history = {
            name: np.array(
                [*earlier.get(name, ()), new][-(SHIFTED_DEPTH if shift else DIIS_DEPTH) :]
            )
            for name, new in (("diis/inputs", given), ("diis/outputs", found))
        }
        target = next_target(history["diis/inputs"], history["diis/outputs"], self.blocks)
        # A doped lattice has other solutions within DIIS's reach, so it may only double a step.
        plain, further = np.abs(found - given).max(), np.abs(target - found).max()
        if self.fragmentation.hamiltonian.n_sites and far < plain < further:
            target = found + (target - found) * plain / further
        return target, history

    def _level_shift(self, state: State, tied: bool) -> float:
        """eta: set once the run makes no progress, and raised if it keeps losing its branch."""
        shift, options = float(state.update.get("level_shift", 0)), self.options
        shift *= not tied or state.iterations[-1].tied
        since = [
            each for each in state.iterations if (each.level_shift, each.tied) == (shift, tied)
        ]
        lost = options.anchor_after <= sum(each.branch_changed for each in since)
        if not options.anchor_after or "anchor" in state.update:
            return shift
        raised = shift * SHIFT_GROWTH or self._largest_coupling()
        troubled = lost or (not shift and stalled(since, 2 * options.patience // 3))
        return raised if troubled and raised < LARGEST_SHIFT * self._largest_coupling() else shift

    def _fit(
        self, fock: Array, shift: Array, target: Array, previous: list[Branch], progress: Progress
    ) -> Step:
        fragmentation, symmetries = self.fragmentation, []
        if fragmentation.symmetries:
            shared = np.concatenate([fock - shift, [self.blocks.unpack(each) for each in target]])
            symmetries = [each.matrix for each in fragmentation.symmetries if each.keeps(shared)]
        names = ("alpha spin: ", "beta spin: ") if len(fock) == 2 else ("",)
        harmless = " (harmless: every impurity is the whole system)" * fragmentation.exact
        step = Step(
            np.empty_like(fragmentation.mean_field.density), fock, 0.0, [], {"target": target}
        )
        mirror = SpinMirror.of(fragmentation, self.blocks, fock - shift, target)
        for spin in range(len(fock)):
            # Only an Aufbau match is unique, and so surely the other spin's too.
            copy = mirror if spin and step.fits[0].verdict == "aufbau" else None
            if copy:
                target[1] = copy.packed(target[0])
            problem = self.problems(fock, target)[spin]
            problem = replace(problem, symmetries=tuple(symmetries))
            shifted = replace(
                problem, fock=fragmentation.cells.hermitian_to_k(fock[spin] - shift[spin])
            )
            if copy:
                branch = copy.branch(_branches(step.saved)[0])
                outcome = Outcome(branch, 0, step.fits[0].new_branch)
            else:
                outcome = solve(
                    shifted, self.options.fit, previous[spin] if previous else None, progress
                )
            if outcome.passed_over:
                step.saved["passed_over"] = np.array(
                    outcome.passed_over * fragmentation.cells.n_cells
                )
            branch = outcome.branch
            if shift.any():  # the best lower bound of the shifted f may be a poor one of f
                best = max(branch.potential, branch.bound_potential, key=problem.dual)
                branch = replace(branch, bound_potential=best)
            assessment = judge(problem, self.options.fit, replace(outcome, branch=branch))
            step.density[spin] = fragmentation.cells.from_k(outcome.branch.density)
            step.fits.append(summary(outcome, assessment, assessment.verdict))
            step.saved.update({f"branches/{spin}/{k}": v for k, v in vars(outcome.branch).items()})
            if assessment.warning:
                step.warnings.append(names[spin] + assessment.warning + harmless)
        return step

    def _largest_coupling(self) -> float:
        """The largest element of f between two fragments."""
        fock, cell = self.fragmentation.mean_field.fock[0].copy(), self.fragmentation.cells.cell
        fock[cell] -= self.blocks.unpack(self.blocks.pack(fock[cell]))
        return float(np.abs(fock).max())

    def correlation_potential(self, saved: Saved) -> Array:
        potential = super().correlation_potential(saved)
        for spin, branch in enumerate(_branches(saved)):
            potential[spin, self.fragmentation.cells.cell] = self.blocks.unpack(branch.potential)
        return potential

    def continuation(self, saved: Saved) -> Saved:
        return {name: a for name, a in saved.items() if name.startswith(("target", "branches/"))}

    def warnings(self, state: State) -> list[str]:
        fragmentation, iterations, warnings = self.fragmentation, state.iterations, []
        if changes := [str(each.iteration) for each in iterations if each.branch_changed]:
            warnings.append(f"the fit changed branch in iteration {', '.join(changes)}")
        if iterations[-1].tied and state.high_level:
            blocks = self.blocks_of(state.high_level.rdm1)
            warnings.append(
                "fragments that the mean field has alike kept drifting apart, so the fit took the "
                f"mean of their blocks; they differ from it by "
                f"{self.blocks.largest(blocks - self._ties.averaged(blocks)):.0e}"
            )
        if "passed_over" in state.update:
            warnings.append(
                f"the first fit found a branch whose Tr(fD) is {state.update['passed_over']:.2g} "
                "lower, and kept to that of the paper's algorithm; compare with "
                'fit.branch = "lowest"'
            )
        if anchored := [each.iteration for each in iterations if each.anchored]:
            warnings.append(
                f"from iteration {anchored[0]} on, the fit was anchored to the density it had "
                "then, as its own minimum kept vanishing. The result is one of many "
                "self-consistent solutions; check it against other fragments"
            )
        if fragmentation.isolated and state.high_level:
            columns = fragmentation.cells.column[
                np.hstack([fragmentation.fragments[i] for i in fragmentation.isolated])
            ]
            if np.abs(state.high_level.rdm1 - state.density)[:, :, columns].max() >= UNFITTED:
                warnings.append(
                    f"fragment {fragmentation.isolated[0]} has no bath to speak of; the blocks of "
                    "such fragments are left out of the fit, whose verdict is on the others"
                )
        gaps = [each.gap for each in iterations[-1].fits if each.verdict == "aufbau"]
        if any(gap is not None and gap < CLOSED_GAP * np.abs(state.fock).max() for gap in gaps):
            warnings.append(
                "the low-level gap is closed, so the fit may have other minima, with other energies"
            )
        return warnings


def _branches(saved: Saved) -> list[Branch]:
    """Of each spin; none before the first fit."""
    spins = [spin for spin in (0, 1) if f"branches/{spin}/density" in saved]
    return [Branch(*(saved[f"branches/{s}/{f.name}"] for f in fields(Branch))) for s in spins]


def next_target(inputs: Array, outputs: Array, blocks: Blocks) -> Array:
    """The blocks by DIIS, drawn back until their eigenvalues keep clear of 0 and 1."""

    def margins(packed: Array) -> Array:
        spectra = [
            np.linalg.eigvalsh(block)
            for spin in packed
            for block in blocks.split(spin[: len(blocks.rows)])
        ]
        return np.array([(spectrum[0], 1 - spectrum[-1]) for spectrum in spectra])

    found, now = outputs[-1], margins(outputs[-1])
    step = extrapolate(outputs, outputs - inputs) - found
    trials = (found + step / 2**halving for halving in range(6))
    least = np.minimum(now / 2, 2 * now) - ROUNDING
    return next((trial for trial in trials if np.all(margins(trial) >= least)), found)
