"""The high-level half of an iteration: solve the impurities at the right chemical potential."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.embedding.chemical_potential import WRONG_COUNT, Search
from dmet_mpi.embedding.host import Pool
from dmet_mpi.embedding.layout import Embedding, Layout
from dmet_mpi.embedding.partition import HighLevel, electron_error, mix, partition
from dmet_mpi.settings.model import SolverSettings
from dmet_mpi.solvers import Solution, SolverOptions, solver_class


def solver_options(settings: SolverSettings) -> SolverOptions:
    return SolverOptions(
        max_iterations=settings.max_iterations, bond_dimension=settings.bond_dimension
    )


@dataclass(frozen=True)
class Impurities:
    """The impurities of one iteration."""

    layout: Layout
    embeddings: Mapping[int, Embedding]
    pool: Pool
    settings: SolverSettings
    slack: float  # the factor on the tolerances while the loop is far from converged

    @property
    def tolerance(self) -> float:
        return self.slack * self.settings.tolerance

    def scatter(self, iteration: int) -> None:
        options = solver_options(self.settings)
        projections = {index: embedding.projection for index, embedding in self.embeddings.items()}
        self.pool.assign(
            {
                index: solver_class(self.layout.solvers[index]).cost(
                    p.rdm1.shape[1], p.nelec, len(p.rdm1) == 1, options
                )
                for index, p in projections.items()
            }
        )
        self.pool.map("load", {index: (iteration, p) for index, p in projections.items()})

    def first_search(self) -> Search:
        """Start at mu = 0, with the slope of charge fluctuations across a typical bond."""
        scale, fluctuation = 0.0, 0.0
        for embedding in self.embeddings.values():
            projection, n = embedding.projection, embedding.projection.n_fragment
            scale = max(
                scale,
                np.abs(projection.fock[:, :n, n:]).max(initial=0),
                0.01 * np.abs(projection.fock).max(),
            )
            fluctuation += len(embedding.members) * np.sum(projection.rdm1[0, :n, n:] ** 2)
        nspin, scale = len(self.layout.nelec), float(scale) or 1.0
        slope = np.eye(nspin) * max(fluctuation, 1e-3) / (2 * scale)
        return Search.start(np.zeros(nspin), slope, scale, expected_error=1e-2)

    def solve_round(self, search: Search) -> Search:
        """Solve every impurity at the chemical potential that `search` wants to try next."""
        tolerance = search.solver_tolerance(self.tolerance)
        solutions = self._solve(search.mu, tolerance, self.settings.warm_start)
        error = electron_error(self.layout, self.embeddings, solutions)
        allowed = self._count_tolerance(max(each.uncertainty for each in solutions.values()))
        return search.advance(error, allowed, accurate=tolerance == self.tolerance)

    def gather(self, search: Search) -> tuple[HighLevel, list[str]]:
        """The correlated state at the accepted chemical potential, and warnings on its count."""
        sides, errors = [], []
        probes = {index: self._probes(embedding) for index, embedding in self.embeddings.items()}
        for mu in search.accepted:
            # Usually solved already. If not, a warm start could carry a state across a jump.
            solutions = self._solve(mu, self.tolerance, warm=False)
            sides.append(
                partition(self.layout, self.embeddings, solutions, self.pool.map("analyse", probes))
            )
            errors.append(electron_error(self.layout, self.embeddings, solutions))
        high, error = mix(sides, errors)
        warnings = []
        if np.abs(errors[0] - errors[-1]).max() > WRONG_COUNT:
            warnings.append(
                "the electron count jumps at the chemical potential, where an impurity's ground "
                "state changes; the result is the mixture of the two states"
            )
        if (size := np.abs(error).max()) > max(
            WRONG_COUNT, 10 * self._count_tolerance(high.uncertainty)
        ):
            warnings.append(
                f"no chemical potential gives the right number of electrons (off by {size:.1e}), "
                "so do not trust the energy; try other fragments, or less smearing (a larger "
                "mean_field.smearing_beta)"
            )
        return high, warnings

    def doubts(self) -> list[str]:
        found = self.pool.map("doubts", dict.fromkeys(self.embeddings, ()))
        return [f"fragment {index}: {doubt}" for index in sorted(found) for doubt in found[index]]

    def _count_tolerance(self, uncertainty: float) -> float:
        """The count cannot be met more closely than the solves determine it."""
        noise = max(self.tolerance, uncertainty) * len(self.layout.cell_fragments)
        return max(self.slack * self.settings.electron_tolerance, noise)

    def _solve(self, mu: Array, tolerance: float, warm: bool) -> dict[int, Solution]:
        return self.pool.map("solve", dict.fromkeys(self.embeddings, (mu, tolerance, warm)))

    def _probes(self, embedding: Embedding) -> tuple[Array, Array]:
        """The orbitals of all members as seen from the impurity, and the overlap of its spins."""
        n = embedding.projection.n_fragment
        rows = [basis[0][self.layout.fragments[m], :n] for m, basis in embedding.members.items()]
        return np.vstack(rows), embedding.basis[0].T @ embedding.basis[-1]
