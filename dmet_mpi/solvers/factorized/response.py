"""How CCSD responds to a change of the amplitudes or of the Fock matrix.

With the residual R and the fragment's energy E, the multipliers make E + lambda . R stationary:

    dE/dt + J^T lambda = 0, with the Jacobian J = dR/dt

The derivative of that Lagrangian by the Fock matrix is the fragment's share of the unrelaxed 1-RDM.
Products with J^T come from running `Equations.residuals` backwards, so they need no formulas of
their own. A dot product counts each stored element once.
"""

from itertools import product
from typing import Any

from dmet_mpi.common import Array
from dmet_mpi.numerics.adjoint import Traced, contract, gradients
from dmet_mpi.solvers.factorized.ccsd import Equations
from dmet_mpi.solvers.factorized.iteration import iterate
from dmet_mpi.solvers.factorized.problem import Amplitudes, exchanged, ordered
from dmet_mpi.solvers.factorized.shares import assembled, dealt, own_sum


class Response:
    """At these amplitudes. All members of the team make this, and call each method together."""

    def __init__(self, equations: Equations, amplitudes: Amplitudes) -> None:
        self.equations, self.amplitudes = equations, amplitudes
        self.problem, self.team = equations.problem, equations.team
        self._variables: Any = list(map(Traced, amplitudes.blocks))
        self._focks: Any = [Traced(each.fock) for each in self.problem.channels]
        self._residuals: Any = self.equations.residuals(
            amplitudes.like(self._variables), self._focks
        ).blocks

    def transposed(self, vector: Amplitudes) -> Amplitudes:
        """J^T applied to a vector, for this member's first virtual index."""
        found = self.symmetric(gradients(self._terms(vector), self._variables))
        return found.like(own_sum(self.team, 1, each) for each in found.blocks)

    def whole(self, own: Amplitudes) -> Amplitudes:
        """From all members' parts."""
        pairs = zip(own.blocks, self.amplitudes.blocks, strict=True)
        return own.like(assembled(self.team, x, 1, model.shape[1]) for x, model in pairs)

    def multipliers(self, tolerance: float, max_steps: int) -> Amplitudes:
        problem, own = self.problem, dealt(self.team)
        source = self._energy_gradient()

        def residuals(vector: Amplitudes) -> Amplitudes:
            both = zip(self.transposed(vector).blocks, source.blocks, strict=True)
            return source.like(x + y[:, own] for x, y in both)

        return iterate(
            "The lambda equations",
            residuals,
            problem,
            self._start(),
            tolerance,
            max_steps,
            self.team,
        )

    def by_fock(self, vector: Amplitudes) -> list[Array]:
        """The derivative of vector . R by each channel's Fock matrix."""
        return list(map(self.team.sum, gradients(self._terms(vector), self._focks)))

    def rdm1(self, multipliers: Amplitudes) -> list[Array]:
        """What correlation adds to the density of one spin, for each channel."""
        found = [each / self.problem.spins.occupancy for each in self.by_fock(multipliers)]
        for rdm1, c, t in zip(found, self.problem.channels, self.amplitudes.singles, strict=True):
            rdm1[: c.nocc, c.nocc :] += c.share(t)
        return [(each + each.T) / 2 for each in found]

    def _terms(self, vector: Amplitudes) -> list[tuple[Traced, Array]]:
        pairs = zip(self._residuals, vector.blocks, strict=True)
        return [(result, weights[:, dealt(self.team)]) for result, weights in pairs]

    def symmetric(self, blocks: list[Array]) -> Amplitudes:
        """The part that has the symmetry of amplitudes."""
        found = self.amplitudes.like(blocks)
        for s in range(len(found.singles)):
            x = found.doubles[s, s] + found.doubles[s, s].transpose(2, 3, 0, 1)
            is_odd = self.problem.is_antisymmetric(s, s)
            found.doubles[s, s] = (x - exchanged(x)) / 4 if is_odd else x / 2
        return found

    def _energy_gradient(self) -> Amplitudes:
        """Of `Problem.energy`."""
        problem, t = self.problem, self.amplitudes.like(self._variables)
        occupancy, terms = problem.spins.occupancy, list[Any]()
        for (s, first), (r, _) in product(enumerate(problem.channels), repeat=2):
            eri = ordered(problem.ovov, s, r)
            weights = (
                occupancy / 2 * first.share(occupancy * eri - exchanged(eri) if s == r else eri)
            )
            halving = 2 if problem.is_antisymmetric(s, r) else 1
            terms.append((ordered(t.doubles, s, r) / halving, weights))
            terms.append((contract("ia,jb->iajb", t.singles[s], t.singles[r]), weights))
            if s == r and first.coupling is not None:
                terms.append((t.singles[s], occupancy * first.share(first.coupling)))
        return self.symmetric(gradients(terms, self._variables))

    def _start(self) -> Amplitudes:
        """To lowest order, the multipliers are the fragment's share of the amplitudes."""
        problem, t = self.problem, self.amplitudes
        occupancy, channels, doubles = problem.spins.occupancy, problem.channels, []
        for (s, r), x in t.doubles.items():
            x = 2 * x - exchanged(x) if problem.spins.is_restricted else x / (4 if s == r else 1)
            second = channels[r].share(x.transpose(2, 3, 0, 1)).transpose(2, 3, 0, 1)
            doubles.append((channels[s].share(x) + second) / 2)
        singles = [occupancy * c.share(x) for c, x in zip(channels, t.singles, strict=True)]
        return self.symmetric([*singles, *doubles])
