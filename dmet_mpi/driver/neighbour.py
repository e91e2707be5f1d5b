"""A finished calculation that a nearby one starts from, in a scan or for a force."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from dmet_mpi.dmet.requirements import Plan
from dmet_mpi.dmet.state import State

CORRESPONDING = 0.25  # mean-field densities closer than this describe the same orbitals


def makeup_of(plan: Plan) -> tuple[object, ...]:
    """What two calculations must share if one is to take anything from the other: the atoms in
    their order, the orbitals on each, the electrons of each spin, and the fragments."""
    whole = plan.hamiltonian
    fragments = [plan.spins.spatial(each).tolist() for each in plan.calculation.fragments]
    return list(whole.site_names), whole.orbital_sites.tolist(), whole.nelec, fragments


@dataclass(frozen=True)
class Neighbour:
    label: str
    makeup: tuple[object, ...]  # see `makeup_of`
    state: State  # with only that part of the bases and of the update's state which carries over
    is_self_consistent: bool
    companions: dict[str, "Neighbour"] = field(default_factory=dict)
    is_displaced: bool = False  # whether it serves a force, and so must be followed closely

    def start(self, plan: Plan, fresh: State) -> State | None:
        """`fresh` with this one's density and branch, or with the sizes of its clusters. None if
        the orbitals do not correspond."""
        last, old, new = self.state, self.state.mean_field, fresh.mean_field
        if not (
            self.makeup == makeup_of(plan)
            and old.density.shape == new.density.shape
            and old.translations.same_as(new.translations)
        ):
            return None
        if last.bases:  # a theory's clusters start from their own mean field
            return replace(fresh, bases=last.bases)
        is_near = (
            self.is_self_consistent and np.abs(old.density - new.density).max() < CORRESPONDING
        )
        return replace(fresh, density=last.density, update=last.update) if is_near else None

    def for_forces(self) -> Self:
        """The same, but no cluster may outgrow this one's, and the mean field starts from it."""
        bases = {
            index: replace(each, saved=each.saved | {"is_fixed": np.array(True)})
            for index, each in self.state.bases.items()
        }
        companions = {name: each.for_forces() for name, each in self.companions.items()}
        state = replace(self.state, bases=bases)
        return replace(self, state=state, companions=companions, is_displaced=True)
