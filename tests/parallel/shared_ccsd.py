"""Solves the pickled cases of test_shared_ccsd.py as one team, and pickles each rank's results."""

import pickle
from pathlib import Path

from mpi4py import MPI

from dmet_mpi.common import silent
from dmet_mpi.errors import ConvergenceError
from dmet_mpi.local_cc.solve import LoadedCluster
from dmet_mpi.parallel import group
from dmet_mpi.solvers import SolverOptions
from dmet_mpi.solvers.ccsd.solver import CcsdSolver
from dmet_mpi.solvers.factorized import ccsd


def solve_cluster(loaded, counts, options):
    cluster = LoadedCluster.shared(None if team.rank else loaded, options, team)
    return cluster.solve(counts, options, silent, team).energies[-1]


def solve_impurity(impurity, steps):
    solver = CcsdSolver(impurity, SolverOptions(max_iterations=steps))
    solver.team = team
    try:
        solution = solver.solve(impurity.h1, None, 1e-9, silent)
    except ConvergenceError as error:
        return str(error)
    return solution.energy, solution.rdm1, solver.rdm2(impurity.h1, solution, silent)


group.LARGEST = 8000  # so that the larger messages go in pieces
team = group.Group(MPI.COMM_WORLD.Dup(), lambda: None, print)
if team.rank == 1:
    ccsd.LADDER_BYTES = 0  # this member forms its integrals again in every step
clusters, impurities = pickle.loads(Path("cases").read_bytes())
with team.task():
    found = {name: solve_impurity(*case) for name, case in impurities.items()}
    found |= {name: solve_cluster(*case) for name, case in clusters.items()}
team.close()
Path(f"found.{team.rank}").write_bytes(pickle.dumps(found))
