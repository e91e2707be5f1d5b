"""One calculation with its Hamiltonian, and the ranks that are to run it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from dmet_mpi.input.calculation import Calculation
from dmet_mpi.input.settings.schema import Settings
from dmet_mpi.method.memory import Budget, Needs, tightest
from dmet_mpi.method.own_parts import OwnParts, name_of
from dmet_mpi.method.system import mean_field_options, spin_space
from dmet_mpi.numerics.spin import SpinSpace
from dmet_mpi.parallel.machine import Place
from dmet_mpi.solvers import SolverChoice
from dmet_mpi.systems.base import Hamiltonian


@dataclass(frozen=True)
class Setup:
    calculation: Calculation
    hamiltonian: Hamiltonian
    solvers: tuple[SolverChoice, ...]  # for each fragment
    own: OwnParts
    places: Sequence[Place]

    @property
    def settings(self) -> Settings:
        return self.calculation.settings

    @property
    def spins(self) -> SpinSpace:
        return spin_space(self.settings)

    @property
    def uses_translations(self) -> bool:
        return self.settings.fragments.symmetry and len(set(self.solvers)) == 1

    @cached_property
    def n_cells(self) -> int:
        options = mean_field_options(self.settings)
        fragments = self.calculation.fragments
        return (
            self.hamiltonian.symmetry.expected_cells(options, fragments)
            if self.uses_translations
            else 1
        )

    @property
    def n_distinct(self) -> int:
        """An upper limit: a molecule's symmetry is known only after its mean field."""
        return len(self.solvers) // self.n_cells

    @cached_property
    def identity(self) -> dict[str, Any]:
        """What a restart must find unchanged."""
        settings = self.settings.model_dump(mode="json")
        names = [name_of(solver) for solver in self.solvers]
        settings["solver"]["method"] = names[0] if len(set(names)) == 1 else names
        settings["bath"]["method"] = name_of(self.own.bath or settings["bath"]["method"])
        settings["fit"]["method"] = name_of(self.own.update or settings["fit"]["method"])
        return {
            "input": settings,
            "fingerprint": self.hamiltonian.fingerprint(),
            "fragments": [fragment.tolist() for fragment in self.calculation.fragments],
            "parameters": self.own.parameters(),
        }

    def current_identity(self) -> dict[str, Any]:
        """The identity to store. It leaves out the attributes that the run itself has changed, such
        as a count of calls."""
        first, now = self.identity["parameters"], self.own.parameters()
        return self.identity | {"parameters": {k: v for k, v in first.items() if now.get(k) == v}}

    @property
    def makeup(self) -> tuple[object, ...]:
        """What two calculations must share if one is to take anything from the other: the atoms in
        their order, the orbitals on each, the fragments, and last the electrons of each spin."""
        whole = self.hamiltonian
        fragments = [self.spins.spatial(each).tolist() for each in self.calculation.fragments]
        return list(whole.site_names), whole.orbital_sites.tolist(), fragments, whole.nelec

    def budget(self, *stages: Needs) -> Budget:
        """The tightest limit on any of these stages."""
        limit = self.settings.solver.max_memory_gb
        return min((tightest(each, self.places, limit) for each in stages), key=lambda b: b.room)
