"""The next D is the thermal state of f + u, where u is fitted to the impurities' whole 1-RDMs.

Unlike the fragments' blocks, those also hold the coupling to the bath. See docs/fits.md.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from dmet_mpi.common import Array, Progress, Saved
from dmet_mpi.dmet.fixed_point import Fallback, FixedPoint
from dmet_mpi.dmet.mixers import Mixer, Plain, Pulay
from dmet_mpi.dmet.state import ClusterDensity, FitSummary, Iteration, Stage, State
from dmet_mpi.dmet.stopping import StoppingRule
from dmet_mpi.dmet.updates.base import FixedPointMap, Settled, Step, Update
from dmet_mpi.embedding.fragmentation import Fragmentation
from dmet_mpi.fitting.impurity import Target, fit_impurities, potential_derivatives
from dmet_mpi.mean_field.filling import SHARP, Filled, Filler
from dmet_mpi.mean_field.open_share import OPEN_SHELL, open_share
from dmet_mpi.numerics.tensors import adjoint, symmetrized

DAMPING = 0.1  # over the largest hopping between fragments
SPLITTING = 0.3  # in the same unit: more than the fit moves a shell, and less than a band's width
NEARLY_FREE = 0.01  # of the penalty; with none, mu is loose where the pairs die out
SMEARED = 0.02  # a share of half-filled orbitals; a metal of 1,000 sites has less
FILLED = 40.0  # a gap times beta from which the thermal state is a determinant
ROUNDING = 1e-12  # of an element of D
DIIS_DEPTH = 8
SHRINKING, MOST_RETURNS = 4, 3  # plain steps in a row, and how often DIIS is tried again
PLAIN_STEPS = 3  # DIIS from the very start can lead back to a state without order


@dataclass(frozen=True)
class ImpurityFitOptions:
    smearing_beta: float | None
    diis: bool
    update_fock: bool
    is_singlet: bool  # under pairing: whether the two spins stay alike
    triplet_pairs: bool  # whether u may have them if the spins do not


class PlainSteps(Fallback):
    """DIIS minimises the change of u, and so is held where that is small without being zero.
    Plain steps pass through such a place. Once they have, and shrink, DIIS takes over again."""

    def next_stage(self, state: State, has_stalled: bool) -> Stage | None:
        changes = [each.density_change for each in state.stage_iterations]
        shrink = len(changes) > SHRINKING and (np.diff(changes[-1 - SHRINKING :]) < 0).all()
        returns = sum(a.plain_steps > b.plain_steps for a, b in pairwise(state.iterations))
        if state.stage.plain_steps and shrink and returns < MOST_RETURNS:
            return replace(state.stage, plain_steps=False)
        return replace(state.stage, plain_steps=True) if has_stalled else None

    def mixer(self, stage: Stage, usual: Mixer) -> Mixer:
        return Plain() if stage.plain_steps else usual


class ImpurityFit(Update, FixedPointMap):
    """It saves the packed u (nspin, any) as `potential`, which under pairing includes -mu q; the
    Fermi levels of f + u as `fermi_levels`; the potential that splits an open shell as
    `splitting`; and the mixer's history as `diis/`."""

    alternatives: tuple[str, ...] = ("a lower fit.smearing_beta, such as 100",)

    def __init__(
        self, fragmentation: Fragmentation, options: ImpurityFitOptions, rule: StoppingRule
    ) -> None:
        super().__init__(fragmentation)
        self.options, self.unit = options, fragmentation.energy_unit or 1.0
        self.beta = options.smearing_beta or SHARP / self.unit
        spins, cells = fragmentation.spins, fragmentation.cells
        self.filler = Filler(cells, spins, fragmentation.counts, self.beta)
        if options.triplet_pairs and not options.is_singlet:
            self.alternatives = ("fit.triplet_pairs = false", *self.alternatives)
        mixer = Pulay(DIIS_DEPTH) if options.diis else Plain()
        fallbacks = [PlainSteps()] if options.diis else []
        self.fixed_point = FixedPoint(
            mixer, rule, fallbacks, "diis/", rule.tests_stability, self.unit
        )

    def step(
        self, state: State, fock: Array, rdm1: Array, settled: Settled, progress: Progress
    ) -> Step:
        if step := self.kept(state, fock, rdm1, FILLED / self.beta):
            return step
        cell, saved = self.fragmentation.cells.cell, state.update
        fock = fock if self.options.update_fock else state.mean_field.fock
        model = state.fock + self.correlation_potential(saved)
        given = self.without_shifts(self.blocks.pack((model - fock)[:, cell]))
        if "fermi_levels" not in saved:
            model, saved, _ = self._filled(fock, given)
        change, fits = self._fit(model, saved["fermi_levels"], state.clusters, progress)
        if self.fragmentation.exact:  # no u can change a result, so none need be found
            change = 0 * change
        found, history = given + self.without_shifts(self._can_change(state) * change), Saved()
        size = self.blocks.largest(found - given) / self.unit
        size = max(size, float(np.abs(fock - state.fock).max()) * self.options.update_fock)
        stage = self.fixed_point.stage(state)
        if len(_own(state)) >= PLAIN_STEPS:
            mixed, history = self.fixed_point.advance(state, stage, given, found)
            found = found if settled(size) else mixed
        model, saved, filled = self._filled(fock, self._spin_flip_symmetric(found, state))
        density = filled.density
        if self._needs_determinant(state, filled):
            saved["splitting"] = splitting = self._splitting(state, model, density)
            if "splitting" not in state.update:  # the next D is new, however little u has moved
                size = max(size, float(np.abs(splitting).max()) / self.unit)
            density = self.ground_state(model + splitting)
            filled = self.filler.fill(model + splitting)
        summaries = [self._summary(filled, spin, *fit) for spin, fit in enumerate(fits)]
        return Step(density, fock, size, summaries, saved | history, **vars(stage))

    def following(self, state: State, fock: Array, saved: Saved) -> State:
        """A first state whose f + u has the potentials of another run's, at any filling. The two
        runs' hoppings may differ, so only the diagonal of their f counts."""
        own, cell = state.mean_field.fock, self.fragmentation.cells.cell
        potential = saved["potential"] + self.blocks.identity * self.blocks.pack(
            (fock - own)[:, cell]
        )
        _, saved, filled = self._filled(own, potential)
        return replace(state, density=filled.density, fock=own, update=saved)

    def unknowns(self, state: State) -> Array | None:
        if "fermi_levels" not in state.update or self.fragmentation.exact:
            return None
        return self.without_shifts(state.update["potential"]) / self.unit

    def allowed(self, state: State) -> Callable[[Array], Array]:
        kept, alike = self._can_change(state), self.alike_in_both_spins(state)
        return lambda x: self.without_shifts(alike(kept * self._singlet(x.T[..., None]).T[0]))

    def _can_change(self, state: State) -> Array:
        """Which elements of u. A run without any pairs keeps the number of electrons, and must not
        get pairs from the noise of its solves."""
        pairs = np.abs(state.density[0, ::2, 1::2]).max(initial=0.0)
        is_normal = self.fragmentation.spins.is_paired and pairs < ROUNDING
        return (self.blocks.rows % 2 == self.blocks.columns % 2) | (not is_normal)

    def at(self, state: State, unknowns: Array, progress: Progress, is_probe: bool) -> State:
        model, saved, filled = self._filled(state.fock, self.unit * unknowns)
        if "splitting" not in state.update:
            return replace(state, density=filled.density, update=saved)
        saved["splitting"] = state.update["splitting"]
        return replace(state, density=self.ground_state(model + saved["splitting"]), update=saved)

    def image(self, state: State, fock: Array, rdm1: Array, progress: Progress) -> Array:
        model = state.fock + self.correlation_potential(state.update)
        change = self._fit(model, state.update["fermi_levels"], state.clusters, progress)[0]
        return self.without_shifts(state.update["potential"] + change) / self.unit

    def _splitting(self, state: State, model: Array, thermal: Array) -> Array:
        """A potential within the open shell, which fills the part of it that is nearest to the last
        D. It is made once and then kept, as D would otherwise drift within the shell."""
        if "splitting" in state.update:
            return state.update["splitting"]
        size = SPLITTING * self.unit
        return size * (thermal - self.ground_state(model - size * state.density))

    def _needs_determinant(self, state: State, filled: Filled) -> bool:
        """No bath holds the half-filled orbitals of a thermal state, so the impurity's electrons
        move more freely than the lattice's can, and the energy is too low by about their share.

        Once that share has mattered at the start or twice in a row, D is therefore a determinant.
        A temperature that the input gives is kept, and under pairing no shell is open.
        """
        fragmentation = self.fragmentation
        is_possible = 1 in fragmentation.cells.weights or not (fragmentation.nelec % 2).any()
        if self.options.smearing_beta or fragmentation.spins.is_paired or not is_possible:
            return False
        was_open = not _own(state) or _half_filled_share(state) > OPEN_SHELL
        return "splitting" in state.update or was_open and open_share(filled) > OPEN_SHELL

    def _fit(
        self, model: Array, levels: Array, clusters: Sequence[ClusterDensity], progress: Progress
    ) -> tuple[Array, list[tuple[float, int]]]:
        """The packed du, and for each channel the largest residual and the number of steps."""
        cells, changes, fits = self.fragmentation.cells, [], []
        for spin, (matrix, level) in enumerate(zip(model, levels, strict=True)):
            targets = []
            for basis, rdm1 in ((each.basis[spin], each.rdm1[spin]) for each in clusters):
                hamiltonian = adjoint(basis) @ (cells.multiply(matrix, basis) - level * basis)
                by_cell = basis[cells.orbitals] * cells.signs[..., None]
                derivatives = potential_derivatives(
                    self.blocks, by_cell.reshape(cells.n_cells, *by_cell.shape[-2:])
                )
                targets.append(Target(symmetrized(hamiltonian), self._singlet(derivatives), rdm1))
            change, steps = fit_impurities(targets, self.beta, self._penalty, progress)
            residual = max(np.abs(each.residual(change, self.beta)).max() for each in targets)
            changes.append(change)
            fits.append((float(residual), steps))
        return np.array(changes), fits

    @cached_property
    def _penalty(self) -> Array:
        """The damping, as a matrix over du.

        Under pairing, the fit moves the chemical potential by du = c q, and the filling then moves
        it back. That part of du does not vanish at self-consistency, so it is hardly damped.
        """
        penalty = np.eye(len(self.blocks.rows))
        if self.fragmentation.spins.is_paired:
            penalty -= (1 - NEARLY_FREE) * np.outer(self._charge, self._charge) / self.blocks.n
        return (DAMPING / self.unit) ** 2 * penalty

    @cached_property
    def _charge(self) -> Array:
        """The charge q of the fermions, packed."""
        return self.blocks.pack(np.diag(self.fragmentation.spins.orbital_charges(self.blocks.n)))

    def _singlet(self, by_parameter: Array) -> Array:
        """Under pairing, only the part of u that exchanging the two spins keeps.

        That exchange takes u(a_i, b_j) to u(b_i, a_j)*, and u(a_i, a_j) to -u(b_i, b_j)*. With
        magnetism only the first holds, which says that the pairs are singlets. Neither does
        if the triplets are admitted that an antiferromagnet induces.
        """
        is_free = self.options.triplet_pairs and not self.options.is_singlet
        if is_free or not self.fragmentation.spins.is_paired:
            return by_parameter
        rows, columns = self.blocks.rows, self.blocks.columns
        is_pair, part = rows % 2 != columns % 2, (self.blocks.phase.imag != 0).astype(int)
        is_tied = np.where(is_pair, rows // 2 != columns // 2, self.options.is_singlet)
        places = np.zeros((2, self.blocks.n, self.blocks.n), dtype=int)
        places[part, rows, columns] = np.arange(len(rows))
        partners = places[part, rows ^ is_tied, columns ^ is_tied]
        signs = np.where(is_tied & (is_pair == part), -1, 1)
        return (by_parameter + signs[:, None, None] * by_parameter[partners]) / 2

    def _spin_flip_symmetric(self, potential: Array, state: State) -> Array:
        """Rounding must not grow until fragments that share a solve cease to be equivalent."""
        flip = self.fragmentation.spin_flip
        if flip is None or not flip.keeps(state.density):
            return potential
        image = self.flipped(potential)
        return (potential + image) / 2 if np.abs(image - potential).max() < 1e-5 else potential

    def _filled(self, fock: Array, potential: Array) -> tuple[Array, Saved, Filled]:
        """f + u with its chemical potential, what is saved of it, and its state."""
        filled = self.filler.fill(fock + self.correlation_potential({"potential": potential}))
        if self.fragmentation.spins.is_paired:
            potential = potential - filled.mu * self._charge
        saved = {"potential": potential, "fermi_levels": self.filler.fermi_levels(filled)}
        return fock + self.correlation_potential(saved), saved, filled

    def _summary(self, filled: Filled, spin: int, mismatch: float, steps: int) -> FitSummary:
        weights, n = self.fragmentation.cells.weights, self.fragmentation.nelec[spin]
        levels = np.repeat(filled.mo_energy[spin], weights, axis=0).ravel()
        order = np.argsort(levels)
        occupations = np.repeat(filled.occupations[spin], weights, axis=0).ravel()[order]
        gap = float(levels[order[n]] - levels[order[n - 1]]) if 0 < n < len(order) else None
        energy = float(levels[order] @ occupations)
        listed = occupations.round(10).tolist()
        return FitSummary("least-squares", mismatch, energy, energy, gap, [], listed, steps, False)

    def correlation_potential(self, saved: Saved) -> Array:
        potential = super().correlation_potential(saved)
        for spin, packed in enumerate(saved.get("potential", ())):
            potential[spin, self.fragmentation.cells.cell] = self.blocks.unpack(packed)
        return potential

    def warnings(self, state: State) -> list[str]:
        if (share := _half_filled_share(state)) < SMEARED or "splitting" in state.update:
            return []
        return [
            f"{share:.0%} of the low level's orbitals are half filled, and no bath holds those, so "
            "the energy may be off by as much; take a larger lattice, or a closed-shell filling"
        ]

    def continuation(self, saved: Saved) -> Saved:
        return {name: array for name, array in saved.items() if name == "potential"}


def _own(state: State) -> list[Iteration]:
    """The iterations that this fit has made."""
    return [each for each in state.iterations if each.verdict == "least-squares"]


def _half_filled_share(state: State) -> float:
    """As `open_share`, of the last iteration's low level."""
    filling = np.hstack([each.occupations for each in state.iterations[-1].fits])
    return float(2 * np.minimum(filling, 1 - filling).mean())
