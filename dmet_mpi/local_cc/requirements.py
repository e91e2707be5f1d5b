"""What a run with `dmet.theory` will need. Its clusters are known only after the mean field."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from dmet_mpi.errors import InputError
from dmet_mpi.input.settings.schema import Settings
from dmet_mpi.input.settings.theory import LEVELS, weak_weights
from dmet_mpi.local_cc.cost import Size
from dmet_mpi.local_cc.forecast import Forecast
from dmet_mpi.local_cc.options import TheoryOptions
from dmet_mpi.local_cc.term import EnergyTerm
from dmet_mpi.method.base import Requirements
from dmet_mpi.method.memory import GB, PYTHON, Budget, Needs
from dmet_mpi.method.setup import Setup
from dmet_mpi.report.text import count, duration, entry
from dmet_mpi.solvers import SolverOptions
from dmet_mpi.systems.base import Hamiltonian
from dmet_mpi.systems.molecule.frozen_core import with_core
from dmet_mpi.systems.molecule.two_body import MoleculeTwoBody

UNITED_SHARE = 0.5  # of the memory that is free before the clusters are known, for whole factors
KEPT_SHARE = 0.7  # of the memory that is free, for streamed integrals
# Domains take less time than the whole MP2 from so many atoms on, where a hydrogen counts a fifth.
# Without clusters, the whole MP2 has no densities to make, and wins for twice as long.
LARGE = 20
ROUGH_FROM, OF_TOLERANCE = 100, 0.03  # orbitals; and the mean field's tolerance over the solver's


class LocalRequirements(Requirements):
    def __init__(self, setup: Setup, terms: Sequence[Callable[[Self], EnergyTerm[Any]]]) -> None:
        self.setup, self.settings, self.hamiltonian = setup, setup.settings, setup.hamiltonian
        self.options = theory_options(self.settings)
        table = self.settings.solver
        self.solver_options = SolverOptions(
            table.max_iterations, table.bond_dimension, scratch=table.scratch
        )
        self.has_domains = _has_domains(self.hamiltonian, self.options)
        if self.hamiltonian.norb >= ROUGH_FROM and not self.settings.active:
            self.mean_field_tolerance = OF_TOLERANCE * self.options.tolerance
        self.terms = [make(self) for make in terms]
        # The energy that is aimed at does not depend on the fragments.
        lists = [term.distinct_parts for term in self.terms]
        self.distinct_parts = None if None in lists else [x for each in lists for x in each or ()]

    @property
    def whole(self) -> Size:
        """The size of the one cluster that is the whole system."""
        return Size.of_whole(self.hamiltonian, len(self.setup.spins))

    @property
    def needs_mp2(self) -> bool:
        return self.options.theory != "hf" or any(term.sources for term in self.terms)

    @property
    def known_clusters(self) -> list[Size]:
        return [self.whole] if self.options.is_exact and self.options.has_clusters else []

    @cached_property
    def memory(self) -> float:  # type: ignore[override]
        stages = *self._stages([]), *self._stages(self.forecast.clusters)
        return max(stage.of(0) for stage in stages)

    def require_suitable(self) -> None:
        own = self.setup.own
        if (own.solvers or own.bath or own.update) and not self.terms:
            raise InputError("dmet.theory: has its own solver, bath and update; give none with it")

    @property
    def is_streamed(self) -> bool:
        return self.hamiltonian.correlation_two_body.is_streamed

    @cached_property
    def forecast(self) -> Forecast:
        return Forecast(self.setup, self.options, self.has_domains)

    def arrange_integrals(self) -> None:
        """They are streamed in domains, and wherever they would not fit into memory."""
        hamiltonian, ranks = self.hamiltonian, len(self.setup.places)
        both = hamiltonian.two_body, hamiltonian.correlation_two_body
        for is_streamed in (True,) if self.has_domains else (False, True):
            hamiltonian.stream_integrals(is_streamed)
            for each in both:
                each.keep_within(0)
            if isinstance(both[1], MoleculeTwoBody):
                both[1].may_unite = False
            if self.setup.budget(*self._stages(self.known_clusters)).room >= 0:
                break
        rooms = [self.setup.budget(each).room * ranks for each in self._stages([])]
        both[0].keep_within(rooms[0] * (KEPT_SHARE if both[0].is_streamed else 1))
        if self.is_streamed:
            both[1].keep_within(KEPT_SHARE * (min(rooms) if both[0] is both[1] else rooms[1]))
        elif isinstance(both[1], MoleculeTwoBody) and self.options.has_clusters:
            room = self.setup.budget(*self._stages(self.known_clusters)).room
            both[1].may_unite = self.part_of(both[1].factor_bytes) <= UNITED_SHARE * room

    def part_of(self, common: float) -> float:
        """A rank's part of what a node holds once. It counts whole under ulimit, and where there
        is no room for it in shared memory, since every rank then keeps a copy. That room must also
        hold the other windows, which together are no larger than the largest."""
        if any(
            math.isfinite(x.process_limit) or x.shared_memory < 2 * common
            for x in self.setup.places
        ):
            return common
        return common / min(Counter(place.node for place in self.setup.places).values())

    def _stages(self, clusters: Sequence[Size]) -> list[Needs]:
        """What the mean field needs, and what the pairs or else these clusters need after it."""
        hamiltonian, options, ranks = self.hamiltonian, self.options, len(self.setup.places)
        nspin, two_body = len(self.setup.spins), hamiltonian.two_body
        first = self._program + two_body.memory(ranks) + self.part_of(two_body.common_bytes)
        mean_field = Needs(first, 0.0, hamiltonian.mean_field_memory(nspin), 0.0, 0.0, 0)
        if clusters:
            width, naux = max(ranks // len(clusters), 1), self.forecast.cluster_functions
            work = max(
                x.memory(options, naux, min(width, x.useful_ranks(options))) for x in clusters
            )
            return [mean_field, self._later(work, len(clusters) * width, not self.is_streamed)]
        if not self.needs_mp2:
            return [mean_field, self._later(0.0, 0)]
        own, common, root = self.forecast.pair_bytes
        pairs = self._later(own + self.part_of(common) * (ranks > 1 or self.has_domains), ranks)
        return [mean_field, replace(pairs, root_work=own + root)]

    @property
    def _program(self) -> float:
        return PYTHON + self.hamiltonian.library_memory

    def _later(self, work: float, active: int, has_integrals: bool = True) -> Needs:
        """After the mean field. Streamed integrals are let go before the solves."""
        fitted, ranks = self.hamiltonian.correlation_two_body, len(self.setup.places)
        matrix = 8.0 * len(self.setup.spins) * self.hamiltonian.norb**2
        kept = (fitted.memory(ranks) + self.part_of(fitted.common_bytes)) * has_integrals
        if isinstance(fitted, MoleculeTwoBody) and fitted.may_unite and ranks > 1:
            kept += self.part_of(fitted.factor_bytes)
        everyone = self._program + kept + self.part_of(6 * matrix)
        return Needs(everyone, 12 * matrix + self.forecast.orbital_bytes, 0.0, 0.0, work, active)

    def budget_for(self, work: float, ranks: int = 1, root_work: float = 0.0) -> Budget:
        """If so many ranks need so much each for their work, after the mean field."""
        needs = self._later(work, ranks, not self.is_streamed)
        return self.setup.budget(replace(needs, root_work=root_work))

    def require_room(self, clusters: Sequence[Size] | None = None) -> None:
        """With the `clusters` that are to be solved, once they are known."""
        if clusters is None:
            self.require_room(self.known_clusters)
            for term in self.terms:
                term.require_room()
            return
        if (budget := self.setup.budget(*self._stages(clusters))).room >= 0:
            return
        cause = f"system: {self.hamiltonian.norb} orbitals need"
        ways = "a smaller basis, or a larger share of a node for each rank"
        if not self.is_streamed:
            cause = f"system: the integrals of {self.hamiltonian.norb} orbitals need"
        if clusters and self.setup.budget(*self._stages([])).room >= 0:
            size = max(clusters, key=lambda each: each.occupied * each.virtual)
            cause = (
                f"dmet.accuracy: a cluster of {size.occupied:.0f} occupied and {size.virtual:.0f} "
                "virtual orbitals needs"
            )
            ways = "a looser dmet.accuracy, or fewer ranks a node"
        raise InputError(
            f"{cause} {budget}. Use {ways}; or set solver.max_memory_gb if there is more."
        )

    def lines(self) -> list[str]:
        whole, settings, options = self.hamiltonian, self.settings, self.options
        level = f"accuracy {settings.dmet.accuracy}"
        if options.has_natural_orbitals:
            level += f" (threshold {options.threshold:g})"
        frozen = "a frozen core" if np.any(whole.frozen_electrons) else "no frozen core"
        fragments = str(len(self.setup.solvers))
        fragments += ", with their pairs in domains" * self.has_domains
        memory = f"{self.memory / GB:.2f} GB a rank"
        if options.has_natural_orbitals and not self.forecast.is_for_molecule:
            memory += " for the mean field and MP2; that of the clusters needs the mean field first"
        return [
            entry(
                "Environment" if settings.active else "Theory",
                f"{options.theory.upper()}, {level}, with density fitting and {frozen}",
            ),
            entry("Fragments", fragments),
            entry("Estimated memory", memory),
            *(line for term in self.terms for line in term.lines()),
        ]

    def check_lines(self) -> list[str]:
        options, lines = self.options, [x for term in self.terms for x in term.check_lines()]
        forecast, ranks = self.forecast, len(self.setup.places)
        if options.has_natural_orbitals and forecast.clusters:
            size = max(forecast.clusters, key=lambda each: each.seconds(options))
            largest = f"{size.occupied:.0f} occupied and {size.virtual:.0f} virtual orbitals"
            lines.append(
                entry("Expected clusters", f"{forecast.n_solves}, of up to about {largest}")
            )
        if forecast.is_for_molecule or self.known_clusters:
            phases = forecast.seconds(ranks)
            parts = ", ".join(f"{name} {duration(each)}" for name, each in phases.items())
            whole = f"about {duration(sum(phases.values()))} on {count(ranks, 'core')}"
            lines.append(entry("Estimated time", f"{whole}: {parts}"))
        useful = f"up to {self.whole.useful_ranks(options)}; more only share the integrals"
        if options.has_natural_orbitals:
            useful = (
                f"{self.setup.n_distinct}, or fewer if it is symmetric; more share large clusters"
            )
        elif not options.has_clusters:
            useful = "any number; they share the integrals and the amplitudes"
        lines.append(entry("Useful ranks", useful))
        return lines


def _has_domains(hamiltonian: Hamiltonian, options: TheoryOptions) -> bool:
    """Only the elements decide, ghosts included. So all points of a curve agree, and so does a
    complex with its monomers."""
    fitted = hamiltonian.correlation_two_body
    if not isinstance(fitted, MoleculeTwoBody) or fitted.auxiliary is None or fitted.given:
        return False
    if options.is_exact or options.theory == "hf":
        return False
    size = np.where(with_core(hamiltonian).atomic_numbers() > 2, 5, 1).sum() / 5
    is_large = size >= LARGE * (1 if options.has_clusters else 2)
    return bool(is_large) if options.domains is None else options.domains


def theory_options(settings: Settings) -> TheoryOptions:
    """Beside an active region, `bath.threshold` is the region's, and `accuracy` alone sets this."""
    level, solver = str(settings.dmet.accuracy), settings.solver
    threshold = LEVELS[level][0] if settings.active else settings.bath.threshold
    return TheoryOptions(
        str(settings.theory),
        0.0 if level == "exact" else threshold,
        solver.tolerance,
        solver.max_iterations,
        settings.dmet.domains,
        settings.mean_field.method == "rohf",
        settings.dmet.weak_pairs == "screened",
        settings.dmet.merge,
        weak_weights(settings.dmet),
        settings.dmet.density,
        bool(settings.mean_field.orbitals),
    )
