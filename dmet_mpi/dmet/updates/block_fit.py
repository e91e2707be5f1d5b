"""The next D is the projector with the fragments' blocks and the least Tr(fD): docs/fits.md."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np

from dmet_mpi.common import Array, Progress, Saved
from dmet_mpi.dmet.fixed_point import Fallback, FixedPoint
from dmet_mpi.dmet.mixers import JOHNSON, Plain, Pulay
from dmet_mpi.dmet.state import Stage, State
from dmet_mpi.dmet.stopping import StoppingRule
from dmet_mpi.dmet.updates.base import (
    GIVEN_BACK,
    FixedPointMap,
    NotSmooth,
    Settled,
    Step,
    Update,
    summary,
)
from dmet_mpi.dmet.updates.level_shift import LevelShift
from dmet_mpi.dmet.updates.spin_mirror import SpinMirror
from dmet_mpi.dmet.updates.ties import Ties
from dmet_mpi.embedding.fragmentation import Fragmentation
from dmet_mpi.errors import FitError
from dmet_mpi.fitting.conserved import conserved_potentials, denoised_target
from dmet_mpi.fitting.methods import FitOptions, judge, solve
from dmet_mpi.fitting.result import Branch, Outcome

DIIS_DEPTH = 8  # with 12, doped lattices leave for other solutions
CLOSED_GAP = 1e-6  # of the largest element of f
# A determinant that gets its blocks by small rotations costs at most about as much in Tr(fD) as the
# correlated 1-RDM does (1.05 times, on Hubbard lattices). One that has moved a whole electron costs
# 1.2 to 200 times as much.
EXCITED = 1.2


@dataclass(frozen=True)
class BlockFitOptions:
    fit: FitOptions
    diis: bool
    update_fock: bool
    anchor_after: int


class BlockFit(Update, FixedPointMap):
    """It saves the packed blocks (nspin, m) that D was fitted to as `target`, where each spin's fit
    ended as `branches/SPIN/`, the mixer's history as `diis/`, and the level shift's A as `centre`.
    """

    def __init__(
        self, fragmentation: Fragmentation, options: BlockFitOptions, rule: StoppingRule
    ) -> None:
        super().__init__(fragmentation)
        self.options, self._ties = options, Ties(fragmentation, self.blocks)
        fallbacks: list[Fallback] = [self._ties]
        if options.anchor_after:
            size, n_elements = fragmentation.energy_unit, len(self.blocks.rows)
            fallbacks.append(LevelShift(size, options.anchor_after, n_elements))
        pulay = Pulay(DIIS_DEPTH, is_cautious=True)
        if fragmentation.spins.is_generalized:  # no symmetry keeps noise out of its many directions
            pulay = replace(pulay, ridge=JOHNSON)
        mixer = pulay if options.diis else Plain()
        self.fixed_point = FixedPoint(mixer, rule, fallbacks, "diis/")

    def step(
        self, state: State, fock: Array, rdm1: Array, settled: Settled, progress: Progress
    ) -> Step:
        """D = argmin Tr (f - eta A) D, among the projectors with the blocks D_x = P_x."""
        if self.options.fit.method != "alm" and (step := self.kept(state, fock, rdm1)):
            return step
        saved, stage = state.update, self.fixed_point.stage(state)
        if not self.options.update_fock:
            fock = state.fock if state.iterations else state.mean_field.fock
        x_in, x_out = self._unknowns(state, stage, fock, rdm1)
        blocks, of_centre = np.hsplit(x_out - x_in, [len(self.blocks.rows)])
        others = max(np.abs(of_centre).max(initial=0), np.abs(fock - state.fock).max())
        change = max(self.blocks.largest(blocks), float(others))
        x_next, history = x_out, Saved()
        if "target" in saved:  # the mean field was fitted to no blocks, so its step is not mixed
            x_next, history = self.fixed_point.advance(state, stage, x_in, x_out)
        target, rest = np.hsplit(x_out if settled(change) else x_next, [len(self.blocks.rows)])
        centre = rest.copy().view(fock.dtype).reshape(fock.shape) if stage.level_shift else 0 * fock

        step = self._fit(fock, stage.level_shift * centre, target, _branches(saved), progress)
        if "target" not in saved and self._is_excited(step, state.density, rdm1):
            fits = self.compare(state.density, fock, rdm1)
            kept = "only an excited determinant has the blocks, so the mean field was not fitted"
            return Step(state.density, fock, 0.0, fits, warnings=[kept])
        if not any(each.new_branch for each in step.fits):
            step.saved.update(history)
        if stage.level_shift:
            step.saved["centre"] = centre
        if "passed_over" in saved:
            step.saved["passed_over"] = saved["passed_over"]
        return replace(step, change=change, provisional=stage.tied, **vars(stage))

    def unknowns(self, state: State) -> Array | None:
        """Only the paper's problem, matched by Newton's method, is precise enough to test."""
        fragmentation, is_matched = self.fragmentation, state.iterations[-1].verdict != "unmatched"
        is_cut = not (fragmentation.exact or fragmentation.isolated)
        is_precise = self.options.fit.method != "alm-gradient"
        return state.update.get("target") if is_matched and is_cut and is_precise else None

    def allowed(self, state: State) -> Callable[[Array], Array]:
        """No small change of D alters what it conserves, such as the trace."""
        to_k, target = self.fragmentation.cells.hermitian_to_k, state.update["target"]
        channels = zip(self.problems(state.fock, target), map(to_k, state.density), strict=True)
        conserved = [conserved_potentials(*each) for each in channels]
        alike = self.alike_in_both_spins(state)
        return lambda x: alike(x - [c @ (own @ c) for own, c in zip(x, conserved, strict=True)])

    def at(self, state: State, unknowns: Array, progress: Progress, is_probe: bool) -> State:
        kept = {name: state.update[name] for name in {"centre", "passed_over"} & {*state.update}}
        shift = state.stage.level_shift * kept.get("centre", 0 * state.fock)
        try:
            step = self._fit(state.fock, shift, unknowns.copy(), _branches(state.update), progress)
        except FitError:
            if is_probe:
                raise NotSmooth from None
            raise
        if is_probe and any(x.new_branch or x.verdict == "unmatched" for x in step.fits):
            raise NotSmooth
        return replace(state, density=step.density, update=step.saved | kept)

    def image(self, state: State, fock: Array, rdm1: Array, progress: Progress) -> Array:
        return self.blocks_of(rdm1)

    def _is_excited(self, step: Step, density: Array, rdm1: Array) -> bool:
        """Whether the fit has left a lattice's closed shell for an excited state. On a small
        lattice, symmetry can pin the blocks of all determinants near the mean field's."""
        fragmentation = self.fragmentation
        if (
            self.options.fit.method != "alm"
            or fragmentation.hamiltonian.stays_near_mean_field
            or fragmentation.spins.is_generalized
            or fragmentation.exact
        ):
            return False
        trace = np.einsum("spp->", density[:, fragmentation.cells.cell]).real
        is_determinant = trace - np.vdot(density, density).real < GIVEN_BACK
        fitted, correlated = (np.vdot(step.fock, m - density).real for m in (step.density, rdm1))
        return bool(is_determinant and GIVEN_BACK < correlated < fitted / EXCITED)

    def _unknowns(
        self, state: State, stage: Stage, fock: Array, rdm1: Array
    ) -> tuple[Array, Array]:
        """What went into this iteration and what came out, as (nspin, any). These are the packed
        blocks and, under a level shift, its centre."""
        saved = state.update
        x_in = saved["target"] if "target" in saved else self.blocks_of(state.density)
        x_out = self._ties.averaged(self.blocks_of(rdm1)) if stage.tied else self.blocks_of(rdm1)
        if self.fragmentation.spins.is_generalized:  # in the others, only the trace is conserved
            # Before the mixer, which would stall on a residual that no step can change.
            density = self.fragmentation.cells.hermitian_to_k(state.density[0])
            x_out = denoised_target(self.problems(fock, x_out)[0], density)[None]
        if not stage.level_shift:
            return x_in, x_out
        centre = saved.get("centre", state.density)
        return (
            np.hstack([x_in, _real_rows(centre)]),
            np.hstack([x_out, _real_rows(state.density)]),
        )

    def _fit(
        self, fock: Array, shift: Array, target: Array, previous: list[Branch], progress: Progress
    ) -> Step:
        fragmentation, symmetries = self.fragmentation, []
        if fragmentation.symmetries:
            shared = np.concatenate([fock - shift, [self.blocks.unpack(each) for each in target]])
            symmetries = [each.matrix for each in fragmentation.symmetries if each.keeps(shared)]
        names = [name and f"{name} spin: " for name in fragmentation.spins.channels]
        harmless = " (harmless: every impurity is the whole system)" if fragmentation.exact else ""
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
        if fragmentation.isolated and state.high_level:
            columns = fragmentation.cells.column[
                np.hstack([fragmentation.fragments[i] for i in fragmentation.isolated])
            ]
            if np.abs(state.high_level.rdm1 - state.density)[:, :, columns].max() >= GIVEN_BACK:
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


def _real_rows(matrices: Array) -> Array:
    """Each channel's matrix as one row of real numbers."""
    return np.ascontiguousarray(matrices).reshape(len(matrices), -1).view(float)


def _branches(saved: Saved) -> list[Branch]:
    """Where the last fit of each spin ended. Before the first fit the list is empty."""
    spins = [spin for spin in (0, 1) if f"branches/{spin}/density" in saved]
    return [Branch(*(saved[f"branches/{s}/{f.name}"] for f in fields(Branch))) for s in spins]
