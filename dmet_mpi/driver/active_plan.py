"""The plan of a run with an active region."""

from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dmet_mpi.active.estimate import estimated_counts
from dmet_mpi.active.region import Names, Region, matched_orbitals, orbital_names
from dmet_mpi.active.solve import ladder_options
from dmet_mpi.active.term import ActiveRoute
from dmet_mpi.common import Array
from dmet_mpi.dmet.route import Route
from dmet_mpi.dmet.state import State
from dmet_mpi.errors import InputError
from dmet_mpi.input.findings import listed
from dmet_mpi.input.settings.schema import ActiveSettings
from dmet_mpi.input.settings.theory import EXACT_SOLVERS
from dmet_mpi.local_cc.cost import Size
from dmet_mpi.local_cc.requirements import TheoryPlan
from dmet_mpi.method.memory import gigabytes
from dmet_mpi.method.own_parts import name_of
from dmet_mpi.report.text import count, entry
from dmet_mpi.solvers.states import states_memory


@dataclass(frozen=True)
class ActivePlan(TheoryPlan):
    @property
    def table(self) -> ActiveSettings:
        assert self.calculation.settings.active is not None
        return self.calculation.settings.active

    @cached_property
    def names(self) -> Names:
        return orbital_names(self.hamiltonian, self.table.empty_shells)

    @cached_property
    def matches(self) -> dict[str, list[int]]:
        atoms, labels = self.table.atoms or (), self.table.orbitals or ()
        return matched_orbitals(self.hamiltonian, self.names, atoms, labels)

    @cached_property
    def region(self) -> Region:
        table, bath = self.table, self.calculation.settings.bath
        named = np.unique([k for each in self.matches.values() for k in each]).astype(int)
        is_local = named < self.hamiltonian.norb
        threshold = bath.threshold if bath.method == "mp2" else None
        solver = None if self.own.solvers else table.solver
        empty = tuple(self.names[k][::2] for k in named[~is_local])
        cuts = table.least_weight, threshold, table.fade
        return Region(named[is_local], solver, table.spin, table.roots, *cuts, empty)

    @cached_property
    def estimate(self) -> Array:
        """The cluster's counts, for each channel, before the mean field is known."""
        return estimated_counts(self.region, self.hamiltonian)[: len(self.spins)]

    @property
    def distinct_parts(self) -> list[list[Array]] | None:
        """A whole empty shell moves as its atom does, but no list can stand for a part of one."""
        atoms, sites = defaultdict[str, list[int]](list), self.hamiltonian.orbital_sites
        for (atom, shell), size in Counter((k, x[:2]) for k, x in self.region.empty).items():
            if size < 2 * "spd".index(shell[1]) + 1:
                return None
            atoms[shell].append(atom)
        on_atoms = [[np.flatnonzero(np.isin(sites, each))] for each in atoms.values()]
        return [[self.region.orbitals], *on_atoms]

    @property
    def needs_mp2(self) -> bool:
        return super().needs_mp2 or bool(self.region.threshold)

    def route(self, log: Callable[..., None], keep: Callable[[State], None]) -> Route:
        def announce(counts: Array) -> None:
            o, m = counts[[0, -1], 0], counts.sum(axis=1).max()
            log(entry("Active cluster", f"{o[0]} + {o[1]} electrons in {count(m, 'orbital')}"))
            self._require_room_for_region(counts)

        return ActiveRoute(**vars(super().route(log, keep)), region=self.region, announce=announce)

    def require_suitable_parts(self) -> None:
        own, table, nelec = self.own, self.table, self.hamiltonian.nelec
        if own.bath or own.update:
            raise InputError("active: has its own bath and update; give neither with it")
        if own.solvers and (len(own.solvers) > 1 or isinstance(own.solvers[0], str)):
            raise InputError("solver: with [active], give one function, or set active.solver")
        if own.solvers and (table.spin is not None or table.roots > 1):
            raise InputError("active.spin and active.roots: are for FCI and DMRG, not your solver")
        if table.spin is not None and self.calculation.settings.mean_field.method == "uhf":
            raise InputError(
                "active.spin: a total spin needs the same orbitals for both spins; use "
                'mean_field.method = "rhf" or "rohf", or set system.spin instead'
            )
        if table.spin is not None and (table.spin - sum(nelec)) % 2:
            raise InputError(
                f"active.spin: is 2S, so it must be {'odd' if sum(nelec) % 2 else 'even'} like the "
                "number of electrons"
            )
        _ = self.region  # its labels must match

    def require_valid(self) -> None:
        super().require_valid()
        if self.estimate.any(axis=0).all():
            self._require_room_for_region(self.estimate, "; the true cluster may be larger still")

    def check_lines(self) -> list[str]:
        size = count(self.estimate.sum(axis=1).max(), "orbital")
        lines, at = super().check_lines(), len(self.lines())
        return [*lines[:at], entry("Active cluster", f"about {size}, or more"), *lines[at:]]

    def _require_room_for_region(self, counts: Array, remark: str = "") -> None:
        region, size, norb = self.region, Size.of(counts), int(counts.sum(axis=1).max())
        options, naux = ladder_options(region, self.options), self.hamiltonian.two_body.n_auxiliary
        work = size.memory(options, naux) if options.theory != "hf" else 8.0 * naux * norb**2
        if region.solver in EXACT_SOLVERS:
            nelec, bond = counts[[0, -1], 0].tolist(), self.solver_options.bond_dimension
            if region.spin is not None:
                nelec = (sum(nelec) + region.spin) // 2, (sum(nelec) - region.spin) // 2
            work = max(work, states_memory(region.solver, norb, nelec, region.roots, bond))
        stage = replace(self._stages([])[-1], work=work, root_work=0.0, active=1)
        if (budget := self._budget([stage])).room < 0:
            ways = ["fewer atoms or orbitals", "active.least_weight = 0.05 for a smaller bath"]
            ways += ["a higher bath.threshold"] if region.threshold else []
            ways += ['active.solver = "dmrg" or "ccsd"'] if region.solver == "fci" else []
            raise InputError(
                f"active: its cluster of {norb} orbitals needs about {gigabytes(budget.needed)} of "
                f"memory, and {budget.holder} {gigabytes(budget.available)}{remark}. Use "
                f"{', or '.join(ways)}."
            )

    def lines(self) -> list[str]:
        names, region = self.names, self.region
        solver = region.solver.upper() if region.solver else name_of(self.solvers[0])
        bath = "their bath" + (f", grown to {region.threshold:g}" if region.threshold else "")
        size = count(len(region.orbitals) + len(region.empty), "orbital")
        lines = [entry("Active region", f"{solver} on {size} and {bath}")]
        for label, orbitals in self.matches.items():
            matched = [" ".join(map(str, names.get(k, ["no IAO"]))) for k in orbitals]
            lines.append(entry("", f"{label}: {listed(matched) or 'nothing, on ghost atoms'}"))
        return super().lines() + lines
