"""The dynamic correlation of each state of a region, from all that lies outside its cluster:

    E_k = E_k,solver[cluster] + E_k,NEVPT2[whole] - E_k,NEVPT2[cluster]

Only differences from the lowest state of the mean field's spin are taken from this, since the
environment's theory has that state's own energy. The active space of NEVPT2 has those natural
orbitals of the solver's states that are neither full nor empty.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import null_space

from dmet_mpi.active.region import Region
from dmet_mpi.active.state import RegionCluster, RegionSolution
from dmet_mpi.common import Array
from dmet_mpi.local_cc.reference import Reference
from dmet_mpi.local_cc.tasks import REGION, ClusterStore
from dmet_mpi.local_cc.whole import on_whole
from dmet_mpi.solvers.factorized.problem import Channel
from dmet_mpi.solvers.nevpt2 import model, nevpt2_energies

# An orbital with more electrons or holes is open. One with fewer only correlates, which the solver
# has done already, and CASSCF would find several minima for it.
OPEN = 0.1
MOST = 10  # active orbitals; NEVPT2 takes a minute a state for twelve


@dataclass(frozen=True)
class Space:
    """The cluster's natural orbitals by falling occupation: inactive, active and then empty."""

    orbitals: Array
    inactive: int
    active: int

    @classmethod
    def of(cls, rdm1: Array, roots: int) -> "Space | None":
        """From the mean density of the states, for both spins. None if too many are open."""
        occupations, orbitals = np.linalg.eigh(-rdm1)
        # An orbital that one state alone occupies has 1 / roots electrons.
        is_active = np.minimum(-occupations, 2 + occupations) > min(OPEN, 0.5 / roots)
        if is_active.sum() > MOST:
            return None
        return cls(orbitals, int(np.sum(~is_active & (-occupations > 1))), int(is_active.sum()))


def with_dynamic_correlation(
    reference: Reference, cluster: RegionCluster, region: Region, solution: RegionSolution
) -> RegionSolution:
    assert solution.mean_rdm1 is not None
    if not (space := Space.of(solution.mean_rdm1, region.roots)):
        warning = (
            f"its states have over {MOST} open orbitals, which is too many for NEVPT2. So their "
            "differences lack the dynamic correlation outside the cluster, and may be off by 1 eV "
            "or more; compare with a lower bath.threshold"
        )
        return replace(solution, warnings=(*solution.warnings, warning))
    low_level, progress = reference.low_level, reference.crew.executor.progress
    embedded = cluster.loaded(low_level, progress).embedded(low_level)
    impurity = embedded.impurity_by_itself(embedded.h1, reference.options.is_rohf)
    own_spin = abs(impurity.nelec[0] - impurity.nelec[1])
    spin = own_spin if region.spin is None else region.spin
    wanted = {own_spin: 1} | {spin: region.roots}
    turn = reference.canonical.orbitals()[0]
    densities = turn.T @ low_level.density[[0, -1]] @ turn
    inside = impurity.h1[0], impurity.nelec, impurity.eri[0]
    work = partial(
        _gains,
        densities=densities,
        orbitals=turn.T @ cluster.orbitals[0],
        inside=inside,
        space=space,
        wanted=wanted,
    )
    gains, is_converged = on_whole(reference, REGION, 1, work)
    doubts = ("the orbitals of its NEVPT2 did not converge, so its states' energies are rough",)
    return replace(
        solution,
        dynamic=gains[spin] - gains[own_spin][0],
        warnings=solution.warnings + doubts * (not is_converged),
    )


def _gains(
    store: ClusterStore,
    whole: list[Channel],
    densities: Array,
    orbitals: Array,
    inside: tuple[Array, tuple[int, int], Array],
    space: Space,
    wanted: Mapping[int, int],
) -> tuple[dict[int, Array], bool]:
    """NEVPT2 of the whole less that of the cluster, for each spin. The mean field's `densities` and
    the cluster's `orbitals` are over the first channel's canonical orbitals."""
    channel, nelec = whole[0], inside[1]
    active = space.active, sum(nelec) - 2 * space.inactive
    alpha, beta = (round(np.trace(each)) for each in densities)
    mf = model(channel.fock.astype(float), (alpha, beta), channel.factors)
    coulomb, exchange = mf.get_jk(dm=densities)
    h1 = mf.get_hcore() - coulomb.sum(axis=0) + exchange[0]
    mf.get_hcore = lambda *_: h1
    rest = null_space(orbitals.T)
    filling, turn = np.linalg.eigh(rest.T @ densities[0] @ rest)
    full, empty = (rest @ turn[:, marks] for marks in (filling > 0.5, filling <= 0.5))
    start = np.hstack([full, orbitals @ space.orbitals, empty])
    total, first = nevpt2_energies(mf, start, active, wanted, store.progress)
    part, second = nevpt2_energies(model(*inside), space.orbitals, active, wanted, store.progress)
    return {spin: total[spin] - part[spin] for spin in wanted}, first and second
