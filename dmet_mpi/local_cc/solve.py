"""The work of a team of ranks on one cluster: CCSD and (T) at each level, from the loosest on."""

from dataclasses import dataclass, replace

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.embedding.cluster import Cluster, Levels
from dmet_mpi.embedding.impurity import Embedded, InteractingBath
from dmet_mpi.embedding.low_level import LowLevel
from dmet_mpi.integrals.cluster import ThreeIndexIntegrals
from dmet_mpi.local_cc.options import TheoryOptions
from dmet_mpi.numerics.team import ALONE, Team
from dmet_mpi.solvers.factorized.ccsd import Equations, solve_ccsd
from dmet_mpi.solvers.factorized.problem import Amplitudes, Channel, Problem
from dmet_mpi.solvers.factorized.response import Response
from dmet_mpi.solvers.factorized.second_order import second_order_rdm1
from dmet_mpi.solvers.factorized.triples import triples_energy

AUXILIARY = 0.1  # the cut on the factors, over the threshold; its error is then a small part of all
OF_MULTIPLIERS = 2.0  # their tolerance over the amplitudes', which leaves 0.002 debye at `normal`
BLANK = 10.0  # hartree


@dataclass(frozen=True)
class ClusterSolution:
    energies: Array  # (level, 3): the fragment's share of MP2, CCSD and (T)
    tolerance: float
    doubts: Array  # the diagnostics T1 and D1, and the largest doubles amplitude, on the last level
    doubts_by_orbital: Array  # (2, norb): where the singles and that amplitude come from
    rdm1: Array | None = None  # if it was asked for
    # With `dmet.density`: the fragment's share of CCSD's 1-RDM, less that of second order.
    density_gain: Array | None = None

    def meets(self, options: TheoryOptions) -> bool:
        lacks_density = options.has_density and self.density_gain is None
        return self.tolerance <= options.tolerance and not lacks_density


@dataclass(frozen=True)
class LoadedCluster:
    cluster: Cluster
    integrals: ThreeIndexIntegrals
    gap_shifts: tuple[float, float]
    is_compressed: bool = False

    @classmethod
    def of(
        cls,
        low_level: LowLevel,
        basis: Array,
        fragment: Array,
        domain: Array | None,
        progress: Progress,
    ) -> "LoadedCluster":
        """With the integrals over the atoms of its `domain`, or else with the whole system's."""
        two_body, mean_field = low_level.hamiltonian.two_body, low_level.mean_field
        if domain is None:
            integrals = two_body.cluster(mean_field, basis, progress)
        else:
            integrals = two_body.cluster_on(mean_field, basis, domain, progress)
        assert isinstance(integrals, ThreeIndexIntegrals)
        return cls(
            Cluster.of(low_level, basis, fragment), integrals, low_level.hamiltonian.gap_shifts
        )

    def embedded(self, low_level: LowLevel) -> Embedded:
        """With the one-body terms that other solvers need. The columns of zeros that make up a
        channel's number of orbitals get a level that no electron will take."""
        found = InteractingBath().build(low_level, self.cluster, self.integrals)
        is_blank = np.count_nonzero(self.cluster.orbitals, axis=1) == 0
        return replace(found, h1=found.h1 + BLANK * is_blank[:, None] * np.eye(self.cluster.norb))

    def compressed(self, options: TheoryOptions) -> "LoadedCluster":
        if self.is_compressed or options.is_exact:
            return self
        integrals = self.integrals.compressed(AUXILIARY * options.threshold, options.dtype)
        return replace(self, integrals=integrals, is_compressed=True)

    @staticmethod
    def shared(
        loaded: "LoadedCluster | None", options: TheoryOptions, team: Team
    ) -> "LoadedCluster":
        """Member 0's cluster on every member, with its factors compressed, and ready to `solve`."""
        loaded = team.broadcast(loaded.compressed(options) if loaded and not team.rank else None, 0)
        assert loaded is not None
        return loaded

    def solve(
        self,
        counts: Array,
        options: TheoryOptions,
        progress: Progress,
        team: Team = ALONE,
        with_rdm1: bool = False,
    ) -> ClusterSolution:
        """For the `counts` (level, nspin, 2) of occupied and of virtual orbitals.

        All members call this on the result of `shared`, and all get the same numbers.
        """
        energies, last = np.zeros((len(counts), 3)), None
        for level, sizes in enumerate(counts):
            if level and np.array_equal(sizes, counts[level - 1]):
                energies[level] = energies[level - 1]
                continue
            spaces = team.broadcast(self._canonical(sizes, counts[-1]), 0)
            problem = self._problem(spaces, options, team)
            amplitudes = problem.first_order(self.gap_shifts[0])
            energies[level, 0] = problem.energy(amplitudes, team, is_linear=True)
            if not options.has_clusters:
                continue
            start = _improved(amplitudes, spaces, *last) if last else amplitudes
            amplitudes = solve_ccsd(
                problem, start, options.tolerance, options.max_iterations, progress, team
            )
            energies[level, 1] = problem.energy(amplitudes, team)
            last = spaces, problem, amplitudes
            if options.has_triples:
                energies[level, 2] = triples_energy(
                    problem, amplitudes, self.gap_shifts[1], progress, team
                )
        found = ClusterSolution(energies, options.tolerance, *self._doubts(spaces, amplitudes))
        turns = [np.hstack([o.orbitals, v.orbitals]) for o, v in spaces]
        if with_rdm1:
            rdm1 = np.array([c @ amplitudes.rdm1(s) @ c.T for s, c in enumerate(turns)])
            found = replace(found, rdm1=rdm1)
        if options.has_density and options.has_clusters:
            response = Response(Equations(problem, progress, team), amplitudes)
            tolerance = OF_MULTIPLIERS * options.tolerance
            rdm1s = response.rdm1(response.multipliers(tolerance, options.max_iterations))
            both = zip(
                turns, rdm1s, second_order_rdm1(problem.channels, progress, team), strict=True
            )
            found = replace(found, density_gain=np.array([c @ (x - y) @ c.T for c, x, y in both]))
        return team.broadcast(found, 0)

    def _canonical(self, sizes: Array, largest: Array) -> list[tuple[Levels, Levels]]:
        """The occupied and the virtual orbitals of one level, for each channel."""
        columns = np.eye(self.cluster.norb)
        return [
            (
                Levels.within(columns[:, :o], fock),
                Levels.within(columns[:, first : first + v], fock),
            )
            for fock, (o, v), (first, _) in zip(self.cluster.fock, sizes, largest, strict=True)
        ]

    def _problem(
        self, spaces: list[tuple[Levels, Levels]], options: TheoryOptions, team: Team
    ) -> Problem:
        channels, factors, dtype = [], self.integrals.factors, options.dtype
        own = ThreeIndexIntegrals(tuple(each[team.share(len(each))] for each in factors))
        for spin, (occupied, virtual) in enumerate(spaces):
            orbitals = np.hstack([occupied.orbitals, virtual.orbitals]).astype(dtype)
            rows = [np.empty((0, *[orbitals.shape[1]] * 2), dtype)]  # a member may have no others
            rows += [orbitals.T @ x.astype(dtype, copy=False) @ orbitals for x in own.rows(spin)]
            projector = occupied.orbitals.T @ self.cluster.projector[spin] @ occupied.orbitals
            is_whole = np.allclose(projector, np.eye(len(projector)), rtol=0, atol=1e-10)
            share = team.broadcast(None if is_whole else projector, 0)
            levels = occupied.mo_energy, virtual.mo_energy
            coupling = None
            if options.has_singles:
                coupling = occupied.orbitals.T @ self.cluster.fock[spin] @ virtual.orbitals
                coupling = team.broadcast(coupling.astype(dtype), 0)
            channels.append(
                Channel(*levels, team.all_gather(np.concatenate(rows)), share, coupling)
            )
        return Problem(tuple(channels))

    def _doubts(
        self, spaces: list[tuple[Levels, Levels]], amplitudes: Amplitudes
    ) -> tuple[Array, Array]:
        """The diagnostics T1 (Lee and Taylor) and D1 (Janssen and Nielsen) of the fragment's
        orbitals, the largest doubles amplitude, and where the singles and the doubles come from."""
        cluster, squares, electrons, d1 = self.cluster, 0.0, 0.0, 0.0
        where, largest = np.zeros((2, cluster.orbitals.shape[1])), 0.0
        for spin, (occupied, _) in enumerate(spaces):
            own = cluster.own[spin].T @ occupied.orbitals
            singles = own @ amplitudes.singles[spin]
            squares, electrons = squares + np.sum(singles**2), electrons + np.sum(own**2)
            d1 = max(d1, np.linalg.svd(singles, compute_uv=False).max(initial=0))
            local = cluster.orbitals[spin] @ occupied.orbitals
            where[0] += np.sum((local @ amplitudes.singles[spin]) ** 2, axis=1)
            if spin == 0 and (doubles := np.abs(amplitudes.doubles[0, len(spaces) - 1])).size:
                largest = float(doubles.max())
                where[1] = local[:, doubles.max(axis=(1, 2, 3)).argmax()] ** 2
        t1 = np.sqrt(squares / (2 * electrons)) if electrons else 0.0
        return np.array([t1, d1, largest]), where


def _improved(
    first_order: Amplitudes,
    spaces: list[tuple[Levels, Levels]],
    looser: list[tuple[Levels, Levels]],
    problem: Problem,
    solution: Amplitudes,
) -> Amplitudes:
    """t = t_MP2 + (t_CCSD - t_MP2) of the looser level, as a start."""
    plain = problem.first_order().doubles
    gain = Amplitudes(solution.singles, {k: t - plain[k] for k, t in solution.doubles.items()})
    occupied, virtual = (
        [
            (old[k].orbitals.T @ new[k].orbitals).astype(problem.dtype)
            for old, new in zip(looser, spaces, strict=True)
        ]
        for k in (0, 1)
    )
    gain = gain.rotated(occupied, virtual)
    return Amplitudes(
        gain.singles, {k: t + gain.doubles[k] for k, t in first_order.doubles.items()}
    )
