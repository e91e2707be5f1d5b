"""The work on an active region's cluster: its solver, and the environment's theory to subtract."""

from dataclasses import replace

import numpy as np

from dmet_mpi.active.region import ACTIVE, Region
from dmet_mpi.common import Array, Saved
from dmet_mpi.dmet.baths.base import EmbeddingBasis
from dmet_mpi.dmet.store import ImpurityStore
from dmet_mpi.embedding.impurity import cluster_constant, cluster_context
from dmet_mpi.local_cc.options import TheoryOptions
from dmet_mpi.local_cc.solve import LoadedCluster
from dmet_mpi.local_cc.tasks import load_cluster
from dmet_mpi.solvers import solver_class
from dmet_mpi.solvers.states import States, lowest_states

LADDER = ("hf", "mp2", "ccsd", "ccsd(t)")  # each theory gives the energies of those before it
THRESHOLD = 1e-6  # it only sets the compression of the factors here, whose error is then 1e-7


def ladder_options(region: Region, environment: TheoryOptions) -> TheoryOptions:
    """For the one solve that gives the environment's theory, and the solver's if it is a theory."""
    theories = [each for each in (region.solver, environment.theory) if each in LADDER]
    theory, threshold = max(theories, key=LADDER.index), min(environment.threshold, THRESHOLD)
    return replace(environment, theory=theory, threshold=threshold).tightened()


def solve_region(
    store: ImpurityStore, cluster: EmbeddingBasis, region: Region, environment: TheoryOptions
) -> Saved:
    """The correlation energies of the solver's `roots` and of the `environment` in the cluster, and
    the `rdm1` of the lowest root."""
    options, team = ladder_options(region, environment), store.team
    load_cluster(store, ACTIVE, cluster)
    loaded, found = store.held.pop(ACTIVE, None), {"energies": np.zeros((1, 3))}
    if options.theory != "hf":
        shared = LoadedCluster.shared(loaded, options, team)
        found = shared.solve(cluster.saved["counts"], options, store.progress, team, with_rdm1=True)
    mp2, ccsd, triples = found.pop("energies")[0]
    ladder = dict(zip(LADDER, (0.0, mp2, ccsd, ccsd + triples), strict=True))
    found["environment"] = np.array(ladder[environment.theory])
    if loaded is None:  # this rank has only helped
        return found
    if region.solver in ladder:
        rdm1 = loaded.cluster.density if region.solver == "hf" else found["rdm1"]
        return found | {"roots": np.array([ladder[region.solver]]), "rdm1": rdm1}
    states = _states(store, loaded, region, options.is_rohf)
    return found | {
        "roots": states.energies,
        "rdm1": np.broadcast_to(states.rdm1, loaded.cluster.density.shape).copy(),
        "spin_squares": states.spin_squares,
        "noise": np.array(states.noise),
        "warnings": np.frombuffer("\n".join(states.warnings).encode(), np.uint8),
    }


def _states(store: ImpurityStore, loaded: LoadedCluster, region: Region, is_rohf: bool) -> States:
    """With their energies counted from that of the mean field."""
    low_level, embedded = store.low_level, loaded.embedded(store.low_level)
    if region.solver:
        impurity = embedded.impurity_by_itself(embedded.h1, is_rohf)
        if region.spin is not None:
            total = sum(impurity.nelec)
            nelec = (total + region.spin) // 2, (total - region.spin) // 2
            impurity = replace(impurity, nelec=nelec)
        states = lowest_states(region.solver, impurity, region.roots, store.options, store.progress)
    else:
        impurity = replace(embedded.impurity(), n_fragment=embedded.cluster.norb)
        solver, h1 = solver_class(store.solvers[0])(impurity, store.options), embedded.h1
        solver.context = lambda: cluster_context(low_level, ACTIVE, embedded)
        solution = solver.solve(h1, None, 1e-8, store.progress)
        doubts, noise = solver.doubts(h1, solution, store.progress), solver.noise(solution)[0]
        states = States(np.array([solution.energy]), np.zeros(0), solution.rdm1, doubts, noise)
    shift = cluster_constant(low_level, embedded, impurity.h1) - low_level.energy
    return replace(states, energies=states.energies + shift)


def natural_orbitals(cluster: EmbeddingBasis) -> tuple[Array, Array]:
    """The falling occupations of both spins together, and their orbitals (norb, any)."""
    basis, rdm1 = cluster.orbitals, cluster.saved["rdm1"]
    span, values, _ = np.linalg.svd(np.hstack(list(basis)), full_matrices=False)
    within = span[:, values > 1e-6].T @ basis
    total = 2 * np.mean(within @ rdm1 @ within.mT, axis=0)
    occupations, natural = np.linalg.eigh(-total)
    return -occupations, span[:, values > 1e-6] @ natural
