"""The work on an active region's cluster: its solver, and the environment's theory to subtract."""

from dataclasses import replace

import numpy as np

from dmet_mpi.active.region import Region
from dmet_mpi.active.state import RegionCluster, RegionSolution
from dmet_mpi.embedding.impurity import Embedded, cluster_constant, cluster_context
from dmet_mpi.local_cc.options import TheoryOptions, quiet
from dmet_mpi.local_cc.solve import LoadedCluster
from dmet_mpi.local_cc.tasks import REGION, ClusterStore
from dmet_mpi.solvers import Impurity, solver_class
from dmet_mpi.solvers.base import States
from dmet_mpi.solvers.states import lowest_states

LADDER = ("hf", "mp2", "ccsd", "ccsd(t)")  # each theory gives the energies of those before it
THRESHOLD = 1e-6  # it only sets the compression of the factors here, whose error is then 1e-7


def ladder_options(region: Region, environment: TheoryOptions) -> TheoryOptions:
    """For the one solve that gives the environment's theory, and the solver's if it is a theory."""
    theories = [each for each in (region.solver, environment.theory) if each in LADDER]
    theory, threshold = max(theories, key=LADDER.index), min(environment.threshold, THRESHOLD)
    tolerance = quiet(environment.tolerance)
    return replace(environment, theory=theory, threshold=threshold, tolerance=tolerance)


def solve_region(
    store: ClusterStore, cluster: RegionCluster, region: Region, environment: TheoryOptions
) -> RegionSolution | None:
    """None on the members of the team that have only helped."""
    options, team = ladder_options(region, environment), store.team
    loaded, found = store.take(REGION, cluster), None
    if options.theory != "hf":
        shared = LoadedCluster.shared(loaded, options, team)
        found = shared.solve(cluster.counts, options, store.progress, team, with_rdm1=True)
    if loaded is None:
        return None
    mp2, ccsd, triples = found.energies[0].tolist() if found else (0.0, 0.0, 0.0)
    ladder = dict(zip(LADDER, (0.0, mp2, ccsd, ccsd + triples), strict=True))
    subtracted, doubts = ladder[environment.theory], found.doubts if found else None
    if region.solver in ladder:
        rdm1 = found.rdm1 if found and region.solver != "hf" else loaded.cluster.density
        assert rdm1 is not None
        return RegionSolution(np.array([ladder[region.solver]]), subtracted, rdm1, doubts=doubts)
    states = _states(store, loaded, region, options.is_rohf)
    rdm1 = np.broadcast_to(states.rdm1, loaded.cluster.density.shape).copy()
    more = states.spin_squares, states.noise, doubts, tuple(states.warnings)
    mean = None
    if region.has_dynamic and states.total_rdm1 is not None:
        count, mean = region.roots, states.total_rdm1
        if region.spin not in (None, np.ptp(loaded.cluster.nelec)):
            own = _states(store, loaded, replace(region, spin=None, roots=1), options.is_rohf)
            count, mean = count + 1, mean + own.total_rdm1
        mean = mean / count
    return RegionSolution(states.energies, subtracted, rdm1, *more, mean)


def region_impurity(embedded: Embedded, region: Region, is_rohf: bool) -> Impurity:
    impurity = embedded.impurity_by_itself(embedded.h1, is_rohf)
    return replace(impurity, nelec=region.electrons(impurity.nelec))


def _states(store: ClusterStore, loaded: LoadedCluster, region: Region, is_rohf: bool) -> States:
    """With their energies counted from that of the mean field."""
    low_level, embedded = store.low_level, loaded.embedded(store.low_level)
    if region.solver:
        impurity = region_impurity(embedded, region, is_rohf)
        states = lowest_states(region.solver, impurity, region.roots, store.options, store.progress)
    else:
        impurity = replace(embedded.impurity(), n_fragment=embedded.cluster.norb)
        solver, h1 = solver_class(store.solvers[0])(impurity, store.options), embedded.h1
        solver.context = lambda: cluster_context(low_level, REGION, embedded)
        solution = solver.solve(h1, None, 1e-8, store.progress)
        doubts, noise = solver.diagnostics(h1, solution, store.progress), solver.noise(solution)[0]
        states = States(np.array([solution.energy]), np.zeros(0), solution.rdm1, doubts, noise)
    shift = cluster_constant(low_level, embedded, impurity.h1) - low_level.energy
    return replace(states, energies=states.energies + shift)
