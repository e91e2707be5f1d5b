"""The next D is the projector with the fragments' blocks and the least Tr(fD): docs/fits.md."""

from dataclasses import dataclass, fields, replace

import numpy as np

from dmet_mpi.common import Array, Progress, Saved
from dmet_mpi.dmet.state import State
from dmet_mpi.dmet.updates.base import Settled, Step, Update, summary
from dmet_mpi.embedding.fragmentation import Fragmentation
from dmet_mpi.fitting.methods import FitOptions, fit
from dmet_mpi.fitting.problem import Blocks
from dmet_mpi.fitting.result import Branch
from dmet_mpi.numerics.diis import extrapolate

DIIS_DEPTH = 8  # older steps are too far away to help
ROUNDING = 1e-9  # of a block's eigenvalues
CLOSED_GAP = 1e-6  # of the largest element of f
UNFITTED = 1e-6  # a difference between D and the 1-RDM that is more than the solves' noise


@dataclass(frozen=True)
class BlockFitOptions:
    fit: FitOptions
    diis: bool
    update_fock: bool
    anchor_after: int


class BlockFit(Update):
    """Saves the packed blocks (nspin, m) that D was fitted to as `target`, where each spin's fit
    ended as `branches/SPIN/`, the blocks before and after each iteration as `diis/`, and `anchor`.
    """

    def __init__(self, fragmentation: Fragmentation, options: BlockFitOptions) -> None:
        super().__init__(fragmentation)
        self.options = options

    def step(
        self, state: State, fock: Array, rdm1: Array, settled: Settled, progress: Progress
    ) -> Step:
        saved, last_fock = dict(state.update), state.fock
        changes = sum(iteration.branch_changed for iteration in state.iterations)
        if "anchor" not in saved and 0 < self.options.anchor_after <= changes:
            # Lowering the present D's levels from now on gives the fit one minimum.
            saved["anchor"] = 4 * self._largest_coupling() * state.density
            last_fock = last_fock - saved["anchor"]
        fock = (fock if self.options.update_fock else state.mean_field.fock) - saved.get(
            "anchor", 0
        )
        target = blocks = self.blocks_of(rdm1)
        fitted = saved["target"] if "target" in saved else self.blocks_of(state.density)
        change = max(self.blocks.largest(blocks - fitted), float(np.abs(fock - last_fock).max()))

        # The mean field was fitted to no blocks, so DIIS starts one step later.
        history: Saved = {}
        if "target" in saved and self.options.diis:
            for name, new in (("diis/inputs", fitted), ("diis/outputs", blocks)):
                history[name] = np.array([*saved.get(name, ()), new][-DIIS_DEPTH:])
            if not settled(change):
                target = next_target(history["diis/inputs"], history["diis/outputs"], self.blocks)
        step = self._fit(fock, target, _branches(saved), progress)
        kept = {} if any(each.new_branch for each in step.fits) else history
        kept |= {name: saved[name] for name in saved.keys() & {"anchor"}}
        return replace(step, change=change, saved=step.saved | kept, anchored="anchor" in saved)

    def _fit(self, fock: Array, target: Array, previous: list[Branch], progress: Progress) -> Step:
        parts, symmetries = self.fragmentation, []
        if parts.symmetries:
            shared = np.concatenate([fock, [self.blocks.unpack(packed) for packed in target]])
            symmetries = [each.matrix for each in parts.symmetries if each.keeps(shared)]
        names = ("alpha spin: ", "beta spin: ") if len(fock) == 2 else ("",)
        harmless = " (harmless: every impurity is the whole system)" * parts.exact
        step = Step(np.empty_like(parts.mean_field.density), fock, 0.0, [], {"target": target})
        for spin, problem in enumerate(self.problems(fock, target)):
            problem = replace(problem, symmetries=tuple(symmetries))
            last = previous[spin] if previous else None
            outcome, assessment = fit(problem, self.options.fit, last, progress)
            step.density[spin] = parts.cells.from_k(outcome.branch.density)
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
        parts, iterations, warnings = self.fragmentation, state.iterations, []
        if changes := [str(each.iteration) for each in iterations if each.branch_changed]:
            warnings.append(f"the fit changed branch in iteration {', '.join(changes)}")
        if anchored := [each.iteration for each in iterations if each.anchored]:
            warnings.append(
                f"from iteration {anchored[0]} on, the fit was anchored to the density it had "
                "then, as its own minimum kept vanishing. The result is one of many "
                "self-consistent solutions; check it against other fragments"
            )
        if parts.isolated and state.high_level:
            columns = parts.cells.column[np.hstack([parts.fragments[i] for i in parts.isolated])]
            if np.abs(state.high_level.rdm1 - state.density)[:, :, columns].max() >= UNFITTED:
                warnings.append(
                    f"fragment {parts.isolated[0]} has no bath to speak of; the blocks of such "
                    "fragments are left out of the fit, whose verdict is on the others"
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
        spectra = [np.linalg.eigvalsh(block) for spin in packed for block in blocks.split(spin)]
        return np.array([(spectrum[0], 1 - spectrum[-1]) for spectrum in spectra])

    found, now = outputs[-1], margins(outputs[-1])
    step = extrapolate(outputs, outputs - inputs) - found
    trials = (found + step / 2**halving for halving in range(6))
    least = np.minimum(now / 2, 2 * now) - ROUNDING
    return next((trial for trial in trials if np.all(margins(trial) >= least)), found)
