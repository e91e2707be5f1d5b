"""J and K of a large molecule, in a time and a memory that grow at most as its size squared.

J is that of the whole auxiliary basis. K comes from the local fit of `pair_fit`, and is linear in
the density, so no orbitals are localised for it. A rank's slice is the auxiliary functions of some
atom groups. Distant pairs see only a few combinations of a group's functions, its multipoles, so X
is kept by rings of distance, each in the singular vectors that it needs.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from pyscf import gto
from scipy.linalg import blas, lapack, solve_triangular
from scipy.spatial.distance import cdist

from dmet_mpi.common import Array, Progress
from dmet_mpi.errors import MeanFieldError
from dmet_mpi.integrals.metric import metric_factor
from dmet_mpi.integrals.pair_fit import PairFit
from dmet_mpi.integrals.sliced import SlicedIntegrals
from dmet_mpi.numerics.spin import SpinSpace
from dmet_mpi.scratch import Shelf

RINGS = 9.0 * 1.5 ** np.arange(12)  # their outer radii, in bohr
COMPRESSION = 1e-4  # the least singular value, over the root of the metric's least eigenvalue
RIDGE = 1e-10  # on the whole metric, which changes the energy by about 1e-9 hartree an atom
APART = 1e-5  # the overlap of two local orbitals' populations, below which their exchange is right
BATCH = 32  # occupied orbitals that are transformed at a time


@dataclass(frozen=True)
class Ring:
    """X of the pairs at some distance from a group is `values @ directions.T`."""

    pairs: Array
    functions: Array  # that occur in them
    directions: Array  # (the group's auxiliary functions, any)


class LocalExchangeIntegrals(SlicedIntegrals):
    storage = "density fitted, with local exchange"
    gradient_noise = 1e-7  # a hundredth of what the local fit changes

    def __init__(self, mol: gto.Mole, auxiliary: gto.Mole, precision: float, room: float) -> None:
        """All ranks together keep `room` bytes of X in memory, and the rest in scratch files."""
        self.fit, self.room = PairFit(mol, auxiliary, precision), room

    def energy_error(self, density: Array, lowdin: Array, progress: Progress) -> float:
        """E_K - E_K[whole fit] = sum_ij |L^-1 X_ij - L^T C_ij / 2|^2 / 2 for each spin."""
        error, atoms = 0.0, self.fit.mol.aoslice_by_atom()[:, 2:]
        for local in map(_cholesky_orbitals, density):
            populations = np.array([np.sum(local[slice(*each)] ** 2, axis=0) for each in atoms])
            is_near = np.tril(populations.T @ populations > APART)
            request = LocalExchangeIntegrals._answer_error, (lowdin @ local, is_near)
            error += float(self._ask(request, progress)) / 2
        return SpinSpace.of(density).occupancy * error

    def _build(self, progress: Progress) -> None:
        fit, team = self.fit, self.team
        if (lower := metric_factor(fit.auxiliary, team, progress, RIDGE)) is None:
            raise MeanFieldError("system.density_fitting: the auxiliary basis is singular")
        least = team.broadcast(team.rank or lapack.dpocon(lower, 1.0, uplo="L")[0], 0)
        self._lower, self._own = lower, self._shares()[team.rank]
        sizes = [(len(x), len(y.functions)) for x, y in zip(fit.fitted, fit.fitting, strict=True)]
        ends = np.cumsum(np.prod(sizes, axis=1))
        with team.common(ends[-1]) as flat:
            for index in self._own:
                progress(f"local fit, {100 * index // len(sizes)}%")
                np.split(flat, ends)[index][:] = fit.coefficients(index).ravel()
        everyone = [x.reshape(size) for x, size in zip(np.split(flat, ends), sizes, strict=False)]
        self._shelf, centres = Shelf("the mean field", self.room / team.size), fit.centres()
        self._rings: dict[int, list[Ring]] = {index: [] for index in self._own}
        for index, rings in self._rings.items():
            self._shelf[index] = np.pad(everyone[index], ((0, 1), (0, 0)))
            values = fit.robust(index, everyone, progress)
            distances = cdist(centres, fit.mol.atom_coords()[fit.atoms[index]]).min(axis=1)
            labels = np.searchsorted(RINGS, distances)
            for label in np.unique(labels):
                pairs = np.flatnonzero(labels == label).astype(np.int32)
                kept, directions = _compressed(values[pairs], COMPRESSION * np.sqrt(least))
                self._shelf[index, len(rings)] = np.pad(kept, ((0, 1), (0, 0)))
                rings.append(Ring(pairs, np.union1d(fit.a[pairs], fit.b[pairs]), directions))

    def _shares(self) -> list[list[int]]:
        """Each rank's groups: the largest first, to the rank that has the least."""
        sizes = [len(each.functions) for each in self.fit.fitting]
        loads, shares = np.zeros(self.team.size), [list[int]() for _ in range(self.team.size)]
        for index in np.argsort(sizes, kind="stable")[::-1].tolist():
            shares[rank := int(loads.argmin())].append(index)
            loads[rank] += sizes[index]
        return [sorted(each) for each in shares]

    def _partial_jk(self, density: Array, progress: Progress) -> Array:
        fit, exchange = self.fit, np.zeros_like(density)
        packed = density[:, fit.a, fit.b] * np.where(fit.a == fit.b, 1, 2)
        charges = np.zeros((2, len(self._lower), len(density)))  # D X and D C
        for index in self._own:
            rows, local = fit.fitting[index].functions, self._shelf[index]
            charges[1, rows] = (packed[:, fit.fitted[index]] @ local[:-1]).T
            ((own, near, square),) = fit.strips(fit.fitted[index], local, index)
            square[:, np.isin(near, own)] /= 2  # C is this block plus its transpose
            for ring, values in self._values(index, progress):
                charges[0, rows] += ring.directions @ (packed[:, ring.pairs] @ values[:-1]).T
                self._add_exchange(exchange, density, own, near, square, ring, values)
        fitted, potential = self._whole_fit(self.team.sum_to(charges, 0))
        packed = np.zeros((len(density), len(fit.a) + 1))
        for index in self._own:
            rows = fit.fitting[index].functions
            packed[:, fit.fitted[index]] += (self._shelf[index][:-1] @ potential[rows]).T / 2
            for ring, values in self._values(index, progress):
                packed[:, ring.pairs] += (values[:-1] @ (ring.directions.T @ fitted[rows])).T
        return np.array([packed[:, fit.numbers], exchange + exchange.mT])

    def _whole_fit(self, charges: Array) -> tuple[Array, Array]:
        """The density's coefficients c = V^-1 D T in the whole auxiliary basis, and V c."""
        found, lower = None, self._lower
        if self.team.rank == 0:
            half = self._orthonormal(charges[0], charges[1])
            fitted = solve_triangular(lower, half, lower=True, trans="T", check_finite=False)
            found = fitted, lower @ half
        return self.team.broadcast(found, 0)  # type: ignore[return-value]

    def _orthonormal(self, robust: Array, local: Array) -> Array:
        """L^-1 X + L^T C / 2 = L^-1 T, for columns (naux, any) of X and of C."""
        first = solve_triangular(self._lower, robust, lower=True, check_finite=False)
        return first + blas.dtrmm(0.5, self._lower, local, lower=True, trans_a=True)

    def _add_exchange(
        self,
        exchange: Array,
        density: Array,
        own: Array,
        near: Array,
        square: Array,
        ring: Ring,
        values: Array,
    ) -> None:
        """Add sum X[ab, P] D[b, c] C[cd, P], where c or d is among the group's `own` functions and
        the other is `near`. `square` is C[own, near, P]."""
        if not (rank := ring.directions.shape[1]):
            return
        turned, some = (square @ ring.directions).transpose(1, 2, 0).copy(), ring.functions
        turned, place = turned.reshape(len(near), -1), np.zeros(density.shape[1], int)  # [., P own]
        place[some] = np.arange(len(some))
        folded = density[:, some[:, None], near] @ turned  # [b, P own]
        half, rows = np.zeros((len(density), len(some), rank, len(own))), density[:, :, own]
        for a, b, strip in self.fit.strips(ring.pairs, values):
            for s, result in enumerate(exchange):
                half[s, place[a]] = strip.mT @ rows[s, b]
                seen = folded[s].take(place[b], axis=0).reshape(-1, len(own))
                result[np.ix_(a, own)] += strip.reshape(len(a), -1) @ seen
        exchange[:, some[:, None], near] += half.reshape(len(density), len(some), -1) @ turned.T

    def _answer_error(
        self, rank: int, orbitals: Array, is_near: Array, progress: Progress
    ) -> Array:
        fit, team, error = self.fit, self.team, 0.0
        order = [fit.fitting[index].functions for share in self._shares() for index in share]
        for start in range(0, len(is_near), BATCH):
            progress(f"the exchange energy in the whole fit, {100 * start // len(is_near)}%")
            batch = is_near[start : start + BATCH]
            partners = np.flatnonzero(batch.any(axis=0))
            i, j = np.nonzero(batch[:, partners])
            left, right = orbitals[:, start : start + BATCH], orbitals[:, partners]
            rows = [np.zeros((0, 2, len(i)))]
            for index in self._own:
                local = self._transformed(fit.fitted[index], self._shelf[index], left, right)[j, i]
                robust = sum(
                    self._transformed(ring.pairs, values, left, right)[j, i] @ ring.directions.T
                    for ring, values in self._values(index, progress)
                )
                rows.append(np.array([robust, local]).transpose(2, 0, 1))
            whole = np.vstack(rows)
            flat = team.exchange([whole[..., team.share(len(i), r)] for r in range(team.size)])[0]
            both = flat.reshape(len(self._lower), 2, -1)[np.argsort(np.concatenate(order))]
            if both.size:
                weights = np.where(start + i == partners[j], 1, 2)[team.share(len(i))]
                error += np.sum(self._orthonormal(both[:, 0], -both[:, 1]) ** 2, axis=0) @ weights
        return team.sum(np.array(error))

    def _transformed(self, pairs: Array, values: Array, left: Array, right: Array) -> Array:
        """`values` of these pairs as [j, i, any], for the orbitals i of `left` and j of `right`."""
        strips = self.fit.strips(pairs, values)
        functions, halves = zip(*((a, left[b].T @ strip) for a, b, strip in strips), strict=True)
        return np.tensordot(right[np.concatenate(functions)], np.concatenate(halves), (0, 0))

    def _values(self, index: int, progress: Progress) -> Iterator[tuple[Ring, Array]]:
        for at, ring in enumerate(self._rings[index]):
            progress("mean field, Coulomb and exchange")
            yield ring, self._shelf[index, at]

    def _partial_half(self, left: Array, right: Array, progress: Progress) -> Array:
        raise NotImplementedError("these integrals serve the mean field alone")


def _compressed(values: Array, least: float) -> tuple[Array, Array]:
    """A and U with values = A U^T, but for singular values below `least`."""
    directions = np.linalg.eigh(values.T @ values)[1]
    turned = values @ directions
    squares = np.einsum("xp,xp->p", turned, turned)
    # Rounding has mixed the faint directions, and a cut among those would break every symmetry.
    faint = slice(np.count_nonzero(squares < 1e-10 * squares.max()))
    squares[faint], turn = np.linalg.eigh(turned[:, faint].T @ turned[:, faint])
    turned[:, faint], directions[:, faint] = turned[:, faint] @ turn, directions[:, faint] @ turn
    kept = squares > least**2
    return turned.compress(kept, axis=1), directions[:, kept]


def _cholesky_orbitals(density: Array) -> Array:
    """Local occupied orbitals of a projector (Aquilante et al., JCP 125, 174101), in the order of
    the functions that they are centred on."""
    factor, pivots, count, _ = lapack.dpstrf(density, tol=1e-8, lower=True)
    return np.tril(factor[:, :count])[np.argsort(pivots)][:, np.argsort(pivots[:count])]
