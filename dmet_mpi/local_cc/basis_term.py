"""`system.basis_correction` as a term: what the energy lacks for want of a complete basis."""

import weakref
from dataclasses import dataclass

import numpy as np

from dmet_mpi.errors import InputError
from dmet_mpi.local_cc.pairs import Pairs
from dmet_mpi.local_cc.reference import Reference
from dmet_mpi.local_cc.requirements import LocalRequirements
from dmet_mpi.local_cc.tasks import BASIS, ClusterStore
from dmet_mpi.local_cc.term import EnergyTerm
from dmet_mpi.method.result import Record
from dmet_mpi.parallel.executor import task
from dmet_mpi.parallel.jobs import Job, run_jobs
from dmet_mpi.properties.basis_error import basis_error
from dmet_mpi.report.log import Log
from dmet_mpi.report.text import entry
from dmet_mpi.systems.molecule.incompleteness.correction import corrections, memory
from dmet_mpi.systems.molecule.incompleteness.singles import Channel


@dataclass(frozen=True)
class Correction:
    is_solved: bool = False
    singles: float = 0.0
    density: float = 0.0


class BasisTerm(EnergyTerm[Correction]):
    name, state_type, initial = "basis_correction", Correction, Correction()

    def __init__(self, needs: LocalRequirements) -> None:
        self.needs = weakref.proxy(needs)  # it holds this term, and a cycle would keep integrals

    def require_room(self) -> None:
        own, common, root = memory(self.needs.hamiltonian, len(self.needs.setup.spins))
        ranks = len(self.needs.setup.places)
        budget = self.needs.budget_for(own + self.needs.part_of(common), ranks, root)
        if budget.room < 0:
            raise InputError(
                f"system.basis_correction: needs {budget}. Use fewer ranks a node, or set "
                "solver.max_memory_gb if there is more."
            )

    def lines(self) -> list[str]:
        density = " and short-range correlation" * (self.needs.options.theory != "hf")
        return [entry("Basis corrected by", f"singles outside it{density}")]

    def first_state(self, reference: Reference, pairs: Pairs, guide: None) -> Correction:
        return Correction()

    def solved(self, reference: Reference, state: Correction, log: Log) -> Correction:
        if state.is_solved:
            return state
        correlates, crew = reference.options.theory != "hf", reference.crew
        others, own = (task(_correct, x, correlates) for x in (None, _channels(reference)))
        job = Job(others, cost=1.0, useful_ranks=crew.executor.size, at_first=lambda: own)
        return Correction(True, *run_jobs(crew, {BASIS: job})[BASIS])

    def added_to(self, summary: Record, state: Correction) -> Record:
        summary = summary | {self.name: {"singles": state.singles, "density": state.density}}
        return summary | {"basis_error": basis_error(summary)}


def _channels(reference: Reference) -> list[Channel]:
    mean_field, canonical, found = reference.low_level.mean_field, reference.canonical, []
    for spin, (o, v) in enumerate(zip(canonical.occupied, canonical.virtual, strict=True)):
        valence, virtual = (mean_field.in_integral_basis(x.orbitals[None])[-spin] for x in (o, v))
        cores = mean_field.core_orbitals
        core = np.zeros((len(valence), 0)) if cores is None else cores[spin]
        found.append(Channel(core, valence, o.mo_energy, virtual))
    return found


def _correct(
    store: ClusterStore, channels: list[Channel] | None, correlates: bool
) -> tuple[float, float]:
    """The first member of the team is given the `channels`."""
    shared = store.team.shared(channels, 0)
    assert shared is not None
    return corrections(store.hamiltonian, shared, correlates, store.team, store.progress)
