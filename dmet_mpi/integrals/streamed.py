"""Fitted integrals for a molecule of any size, which are made from `ThreeCentre` for each use."""

from collections.abc import Iterator, Sequence

import numpy as np
from pyscf import gto
from scipy.linalg import cho_solve

from dmet_mpi.common import Array, Progress
from dmet_mpi.errors import MeanFieldError
from dmet_mpi.integrals.cluster import ClusterIntegrals, ThreeIndexIntegrals
from dmet_mpi.integrals.metric import metric_factor, orthonormalizer
from dmet_mpi.integrals.products import RIDGE, Request, fitted_on, products
from dmet_mpi.integrals.sliced import Sliced
from dmet_mpi.integrals.three_centre import ThreeCentre

OF_PIECES = 0.3  # the share of the memory that is left to transformed integrals
Weighted = tuple[int, float, Request]  # a part w C C^T of the density with this index


class StreamedIntegrals(Sliced):
    """All ranks together keep up to `room` bytes in memory."""

    def __init__(self, mol: gto.Mole, auxiliary: gto.Mole, precision: float, room: float) -> None:
        self.mol, self.auxiliary, self.precision, self.room = mol, auxiliary, precision, room

    def _build(self, progress: Progress) -> None:
        room = max(self.room, 0.0) / self.team.size
        blocks, self._pieces = (1 - OF_PIECES) * room, OF_PIECES * room
        self.three = ThreeCentre(self.mol, self.auxiliary, self.precision, self.team, blocks)
        self._lower: Array | None = None

    def close(self) -> None:
        """Let go of all that is kept."""
        self._built, self._lower = False, None
        vars(self).pop("three", None)

    def products(
        self, requests: Sequence[Request], progress: Progress
    ) -> Iterator[tuple[int, Array] | None]:
        """See `products`. All ranks call this."""
        self.open(progress)
        return products(self.three, requests, self._pieces, progress)

    def rows(self, orbitals: Array, progress: Progress) -> Iterator[tuple[int, Array] | None]:
        """In rounds as `products` has them: (ai|P) as [P, a] for one of the orbitals i."""
        requests = [Request(each[:, None]) for each in orbitals.T]
        for found in self.products(requests, progress):
            if found:
                reached, raw = self.three.reach(requests[found[0]].orbitals), found[1][:, 0]
                if len(reached) < len(orbitals):
                    raw, part = np.zeros((len(raw), len(orbitals))), raw
                    raw[:, reached] = part
                found = found[0], raw
            yield found

    def factors(
        self, left: Array, right: Array, progress: Progress
    ) -> Iterator[tuple[int, Array] | None]:
        """Likewise the factors L[p, P] of one orbital of `left` with the orbitals p of `right`."""
        fit = orthonormalizer(self.auxiliary, self.team, progress, RIDGE)
        for found in self.rows(left, progress):
            yield found and (found[0], fit(right.T @ found[1].T))

    def coefficients(
        self, left: Array, right: Array, progress: Progress
    ) -> Iterator[tuple[int, Array] | None]:
        """Likewise the coefficients c[p, P] of those products in the auxiliary functions."""
        self.open(progress)
        factor = self._metric(progress), True
        for found in self.rows(left, progress):
            yield found and (found[0], cho_solve(factor, found[1] @ right, check_finite=False).T)

    def coulomb_exchange(
        self, density: Array, parts: Sequence[Weighted], progress: Progress
    ) -> tuple[Array, Array]:
        """J of each density, and K of its `parts`, each fitted on the atoms that it names."""
        coulomb, exchange = self._ask((StreamedIntegrals._answer_jk, (density, parts)), progress)
        return coulomb, exchange

    def fit(self, density: Array, progress: Progress) -> Array:
        """The coefficients (naux,) of one density in the auxiliary functions."""
        return self._ask((StreamedIntegrals._answer_fit, (density,)), progress)

    def potential(self, values: Array, progress: Progress) -> Array:
        """The matrix of a potential that has these `values` (naux,) in the auxiliary functions.
        It is the transpose of `fit`."""
        return self._ask((StreamedIntegrals._answer_potential, (values,)), progress)

    def charges_with(self, functions: gto.Mole, density: Array, progress: Progress) -> Array:
        """sum_ab D_ab (ab|k) for any other functions k, from a pass of its own."""
        return self._ask((StreamedIntegrals._answer_charges, (functions, density)), progress)

    def potential_of(self, functions: gto.Mole, charges: Array, progress: Progress) -> Array:
        """Likewise sum_k (ab|k) q_k."""
        return self._ask((StreamedIntegrals._answer_of, (functions, charges)), progress)

    def transform(
        self, basis: Array, progress: Progress, atoms: Array | None = None
    ) -> ClusterIntegrals:
        """In the auxiliary functions of these atoms."""
        raw = self._ask((StreamedIntegrals._answer_square, (Request(basis, atoms),)), progress)
        factors = fitted_on(self.auxiliary, atoms, raw, progress)
        return ThreeIndexIntegrals(tuple(np.split(factors, len(basis), axis=1)))

    def _answer_square(self, rank: int, request: Request, progress: Progress) -> Array:
        (found,), (nspin, _, size) = self.products([request], progress), request.orbitals.shape
        width = nspin * size * (size + 1) // 2
        rows = found[1].reshape(len(found[1]), width) if found else np.zeros((0, width))
        return self.team.gather(rows, rank)

    def _partial_half(self, left: Array, right: Array, progress: Progress) -> Array:
        """The members pass their factors on, so that each has its share of the P."""
        team, naux = self.team, self.auxiliary.nao
        shares = [team.share(naux, member) for member in range(team.size)]
        own = np.empty((len(range(naux)[shares[team.rank]]), left.shape[1], right.shape[1]))
        for found in self.factors(left, right, progress):
            mine, factors = ([found[0]], found[1].T) if found else ([], np.zeros((naux, 0)))
            places = team.all_gather(np.array(mine, int))
            flat = team.exchange([factors[share] for share in shares])[0]
            own[:, places] = flat.reshape(len(places), *own.shape[::2]).swapaxes(0, 1)
        if left is right:
            return own[:, *np.tril_indices(left.shape[1])]
        return own.reshape(len(own), left.shape[1] * right.shape[1])

    def _answer_jk(
        self, rank: int, density: Array, parts: Sequence[Weighted], progress: Progress
    ) -> Array:
        three, exchange = self.three, np.zeros_like(density)
        three.keep()
        packed, charges = three.packed(density), np.zeros((len(density), self.auxiliary.nao))

        def visit(block: int, values: Array) -> None:
            charges[:, three.functions(block)] = packed @ values

        requests = [request for _, _, request in parts]
        for found in products(three, requests, self._pieces, progress, visit):
            if found:
                index, weight, request = parts[found[0]]
                rows = three.reach(request.orbitals)
                factors = fitted_on(self.auxiliary, request.atoms, found[1], progress)
                factors = factors.reshape(-1, len(rows))
                square = factors.T @ factors
                square *= weight
                is_all = len(rows) == len(exchange[index])
                exchange[index][... if is_all else np.ix_(rows, rows)] += square
        coulomb = three.potentials(self._solved(self.team.sum(charges), progress), progress)
        return self.team.sum_to(np.array([coulomb, exchange]), rank)

    def _answer_fit(self, rank: int, density: Array, progress: Progress) -> Array:
        return self._solved(self.three.charges(density[None], progress), progress)[0]

    def _answer_potential(self, rank: int, values: Array, progress: Progress) -> Array:
        return self.team.sum_to(
            self.three.potentials(self._solved(values[None], progress), progress)[0], rank
        )

    def _answer_charges(
        self, rank: int, functions: gto.Mole, density: Array, progress: Progress
    ) -> Array:
        three = ThreeCentre(self.mol, functions, self.precision, self.team, 0.0)
        return three.charges(density[None], progress)[0]

    def _answer_of(
        self, rank: int, functions: gto.Mole, charges: Array, progress: Progress
    ) -> Array:
        three = ThreeCentre(self.mol, functions, self.precision, self.team, 0.0)
        return self.team.sum_to(three.potentials(charges[None], progress)[0], rank)

    def _solved(self, charges: Array, progress: Progress) -> Array:
        """V^-1 applied to rows (any, naux), with the same last bits on every member."""
        factor = self._metric(progress), True
        if self.team.rank == 0:
            charges = cho_solve(factor, charges.T, check_finite=False).T
        return self.team.broadcast(charges, 0)

    def _metric(self, progress: Progress) -> Array:
        """Its Cholesky factor."""
        if self._lower is None:
            self._lower = metric_factor(self.auxiliary, self.team, progress, RIDGE)
        if self._lower is None:
            raise MeanFieldError("system.density_fitting: the auxiliary basis is singular")
        return self._lower
