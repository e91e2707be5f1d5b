"""`dmet.density` as a term, which adds no energy: the correlated 1-RDM.

    D = D_mean field + D_second order[whole] + sum_F (D_CCSD[F] - D_second order[F])

Each cluster gives its fragment's share. `factorized/response.py` and `second_order.py` define them.
"""

import weakref
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.embedding.electronic_state import ElectronicState, OneParticle
from dmet_mpi.local_cc.pairs import Pairs
from dmet_mpi.local_cc.reference import Reference
from dmet_mpi.local_cc.requirements import LocalRequirements
from dmet_mpi.local_cc.state import LocalCluster
from dmet_mpi.local_cc.tasks import DENSITY, ClusterStore
from dmet_mpi.local_cc.term import EnergyTerm
from dmet_mpi.local_cc.whole import on_whole, require_room_for_whole
from dmet_mpi.method.result import Record
from dmet_mpi.report.log import Log
from dmet_mpi.report.text import entry
from dmet_mpi.solvers.factorized.problem import Channel
from dmet_mpi.solvers.factorized.second_order import second_order_rdm1


@dataclass(frozen=True)
class WholeDensity:
    is_solved: bool = False
    second_order: Array | None = None  # (nspin, norb, norb)


class DensityTerm(EnergyTerm[WholeDensity]):
    name, state_type, initial = "density", WholeDensity, WholeDensity()

    def __init__(self, needs: LocalRequirements) -> None:
        self.needs = weakref.proxy(needs)  # it holds this term, and a cycle would keep integrals
        self.theory = "ccsd" if needs.options.has_clusters else "mp2"

    def require_room(self) -> None:
        require_room_for_whole(self.needs, "dmet.density")

    def lines(self) -> list[str]:
        return [entry("Density", f"of {self.theory.upper()}")]

    def first_state(self, reference: Reference, pairs: Pairs, guide: None) -> WholeDensity:
        return WholeDensity()

    def solved(self, reference: Reference, state: WholeDensity, log: Log) -> WholeDensity:
        if state.is_solved:
            return state
        found = on_whole(reference, DENSITY, reference.crew.executor.size, _second_order)
        turns = reference.canonical.orbitals()
        return WholeDensity(True, turns @ np.array(found) @ turns.mT)

    def added_to(self, summary: Record, state: WholeDensity) -> Record:
        return summary

    def shown_in(
        self, whole: ElectronicState, state: WholeDensity, clusters: Mapping[int, LocalCluster]
    ) -> ElectronicState:
        rdm1, fragmentation = whole.density + state.second_order, whole.fragmentation
        classes = fragmentation.classes(fragmentation.mean_field.density)
        turns = {image.fragment: image.matrix for each in classes.values() for image in each}
        for cluster in clusters.values():
            if not cluster.solution or (gain := cluster.solution.density_gain) is None:
                continue
            for turn in [None] if cluster.is_merged else map(turns.get, cluster.members.tolist()):
                orbitals = np.array([c if turn is None else turn @ c for c in cluster.orbitals])
                rdm1 += orbitals @ gain @ orbitals.mT
        return replace(whole, one_particle=OneParticle(self.theory, rdm1))


def _second_order(store: ClusterStore, channels: list[Channel]) -> list[Array]:
    return second_order_rdm1(channels, store.progress, store.team)
