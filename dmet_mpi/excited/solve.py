"""From the whole molecule to its excitation energies, on one team of ranks:

    omega = omega_EOM-CCSD[cluster] + (D)[whole] - (D)[cluster]

Both corrections (D) are for the singles of the cluster's own state.
"""

from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.excited.cluster import StateCluster
from dmet_mpi.excited.doubles import State, second_order
from dmet_mpi.excited.singles import Singles, lowest_singles
from dmet_mpi.local_cc.cost import Size
from dmet_mpi.local_cc.options import TheoryOptions
from dmet_mpi.local_cc.tasks import ClusterStore
from dmet_mpi.method.memory import gigabytes
from dmet_mpi.solvers.factorized.ccsd import solve_ccsd
from dmet_mpi.solvers.factorized.eom import Eom, Transition
from dmet_mpi.solvers.factorized.problem import Channel, Problem
from dmet_mpi.solvers.roots import SPACE

# A cheap theory may order the states wrongly. So each also passes on those that lie within so many
# hartree of the last one that is wanted: 2.5 eV for CIS, and 0.5 eV for CIS(D).
OF_SINGLES, OF_DOUBLES = 0.09, 0.02
MORE = 5  # the most states that CIS passes on beyond the wanted ones, for each channel
OF_TOLERANCE = 2.0  # that of a state's residual over the amplitudes'
FINEST = 1e-5  # of those residuals, below which Davidson's method stalls on a matrix like this


@dataclass(frozen=True)
class Wanted:
    roots: int
    is_triplet: bool  # of a restricted mean field
    options: TheoryOptions
    room: float  # bytes on each rank


@dataclass(frozen=True)
class Found:
    energies: Array
    outside: Array  # the part of each that is from CIS(D)
    singles_shares: Array
    cluster: StateCluster
    transitions: list[Transition] | None


def solve_states(store: ClusterStore, whole: list[Channel], wanted: Wanted) -> Found:
    team, progress, options = store.team, store.progress, wanted.options
    states = _candidates(store, whole, wanted)
    cluster = team.broadcast(StateCluster.of(whole, states, options.threshold), 0)
    _require_room(cluster.counts, len(states), wanted, team.size)
    problem = Problem(tuple(cluster.channels(whole, options.threshold, team)))
    limits = options.tolerance, options.max_iterations
    amplitudes = solve_ccsd(problem, problem.first_order(), *limits, progress, team)
    eom = Eom(problem, amplitudes, wanted.is_triplet, progress, team)
    guesses = [cluster.inside(each.singles) for each in states]
    energies, lefts = eom.left(guesses, max(OF_TOLERANCE * limits[0], FINEST), limits[1])

    singles = [_normalized(each.singles[: len(whole)]) for each in lefts]
    outside = np.zeros(len(energies))
    if cluster.counts.sum() < sum(len(each.fock) for each in whole):
        for sign, channels, own in (
            (1, whole, list(map(cluster.outside, singles))),
            (-1, problem.channels, singles),
        ):
            given = list(zip(own, energies, strict=True))
            found = second_order(channels, wanted.is_triplet, given, progress, team)
            outside += sign * np.array([each.energy for each in found])
    order, transitions = np.argsort(energies + outside)[: wanted.roots], None
    if not wanted.is_triplet:
        within = eom.transitions(lefts[: _with_equals(energies, order.max())], limits[1])
        transitions = [within[k] for k in order]
    shares = np.array([eom.singles_share(lefts[k]) for k in order])
    return Found((energies + outside)[order], outside[order], shares, cluster, transitions)


def _candidates(store: ClusterStore, whole: list[Channel], wanted: Wanted) -> list[State]:
    """The states that may be among the lowest, with their densities."""
    team, progress, roots = store.team, store.progress, wanted.roots
    count, steps = roots + MORE * len(whole), wanted.options.max_iterations
    energies, singles = lowest_singles(whole, wanted.is_triplet, count, steps, progress, team)
    near = np.flatnonzero(energies < energies[roots - 1] + OF_SINGLES)
    given = [(singles[k], energies[k]) for k in near]
    states = second_order(whole, wanted.is_triplet, given, progress, team, with_densities=True)
    energies = np.array([each.omega + each.energy for each in states])
    limit = np.sort(energies)[roots - 1] + OF_DOUBLES
    return [states[k] for k in team.broadcast(np.flatnonzero(energies < limit), 0)]


def _with_equals(energies: Array, last: int) -> int:
    """The number of states up to the last, with those that it may be degenerate with."""
    return int(np.sum(energies < energies[last] + OF_DOUBLES / 10))


def _normalized(singles: Singles) -> Singles:
    norm = sum(float(np.vdot(each, each)) for each in singles) ** 0.5
    return [each / norm for each in singles]


def _require_room(counts: Array, states: int, wanted: Wanted, ranks: int) -> None:
    size = Size.of(np.repeat(counts, 1 + wanted.is_triplet, axis=0))
    vectors = 8.0 * (2 * SPACE + 16 * states) * (2 * size.nspin - 1)
    naux = 4 * int(counts.sum(axis=1).max())
    need = size.memory(wanted.options, naux, ranks) + vectors * (size.occupied * size.virtual) ** 2
    if need > wanted.room:
        raise InputError(
            f"their cluster of {size.occupied:.0f} + {size.virtual:.0f} orbitals "
            f"needs {gigabytes(need)} a rank, and {gigabytes(wanted.room)} are left. Use fewer "
            "excited.roots, a looser dmet.accuracy or fewer ranks a node; or set "
            "solver.max_memory_gb if there is more."
        )
