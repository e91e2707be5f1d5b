"""Each product ab of two functions, fitted in the auxiliary functions of a's and b's atom groups.

With the integrals T = (ab|P), the metric V and these local coefficients C, Dunlap's robust formula

    (ab|cd) = C[ab] . X[cd] + X[ab] . C[cd]        X = T - C V / 2

errs only in second order of what the fit misses (Merlot et al., JCC 34, 1486).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from pyscf import df, gto
from scipy.spatial import KDTree

from dmet_mpi.common import Array, Progress
from dmet_mpi.integrals.shell_pairs import with_shells

BONDED = 3.0  # bohr, between a hydrogen and the atom whose group it joins
FITTED = 1e-4  # the overlap below which a pair has C = 0; the formula's error is then its square
RIDGE = 1e-8  # on a pair's metric, which keeps C small where that is nearly singular


def atom_groups(mol: gto.Mole) -> list[Array]:
    """Each heavy atom with its hydrogens. A hydrogen between two equally near ones stays alone, so
    that the groups keep every symmetry."""
    points, labels = mol.atom_coords(), np.arange(mol.natm)
    heavy, light = (np.flatnonzero(test(mol.atom_charges(), 1)) for test in (np.greater, np.equal))
    distances, nearest = KDTree(points[heavy]).query(points[light], 2)
    joins = distances[:, 0] < np.minimum(BONDED, 0.99 * distances[:, 1])
    labels[light[joins]] = heavy[nearest[joins, 0]]
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


@dataclass(frozen=True)
class Part:
    """Some of the shells of a basis, and their functions."""

    shells: Array
    functions: Array

    @classmethod
    def of(cls, mol: gto.Mole, is_chosen: Array) -> "Part":
        sizes = np.diff(mol.ao_loc_nr())
        return cls(np.flatnonzero(is_chosen), np.flatnonzero(np.repeat(is_chosen, sizes)))


class PairFit:
    """The pairs that overlap by more than `precision` are numbered group by group."""

    def __init__(self, mol: gto.Mole, auxiliary: gto.Mole, precision: float) -> None:
        self.mol, self.auxiliary, self.precision = mol, auxiliary, precision
        self.atoms, decay = atom_groups(mol), mol.get_overlap_cond()
        self.groups, self.fitting = (
            [Part.of(basis, np.isin(basis._bas[:, gto.ATOM_OF], each)) for each in self.atoms]
            for basis in (mol, auxiliary)
        )
        self._shell = np.repeat(np.arange(mol.nbas), np.diff(mol.ao_loc_nr()))
        self._overlaps, self._is_fitted = (
            np.minimum(decay, decay.T) < -np.log(limit) for limit in (precision, FITTED)
        )
        self.numbers = np.full((mol.nao,) * 2, -1, np.int32)  # of the pairs; -1 for all others
        self._rectangles: list[tuple[Part, Array]] = []
        is_earlier, pairs, count = np.zeros(mol.nbas, bool), [], 0
        for group in self.groups:
            is_earlier[group.shells] = True
            partners = Part.of(mol, is_earlier & self._overlaps[group.shells].any(axis=0))
            a, b = np.meshgrid(group.functions, partners.functions)
            is_new = self._overlaps[self._shell[a], self._shell[b]]
            is_new &= (a >= b) | ~np.isin(b, group.functions)
            a, b = a[is_new], b[is_new]
            self.numbers[a, b] = self.numbers[b, a] = np.arange(count, count := count + len(a))
            self._rectangles.append((partners, np.flatnonzero(is_new)))
            pairs.append((a, b))
        self.a, self.b = np.hstack(pairs)
        self.fitted = [self._fitted_pairs(each) for each in self.groups]  # that each helps to fit
        self._strips, owners = list[tuple[Array, Array]](), np.empty(mol.nao, np.int32)
        for index, group in enumerate(self.groups):
            numbers, owners[group.functions] = self.numbers[group.functions], index
            near = np.flatnonzero(numbers.max(axis=0) >= 0)
            self._strips.append((near, numbers[:, near]))
        self._group = owners[[self.a, self.b]]

    def centres(self) -> Array:
        """Where the most diffuse part of each pair's product lies, as (npair, 3)."""
        mol, shells = self.mol, (self._shell[self.a], self._shell[self.b])
        exponents = np.array([[mol.bas_exp(shell).min()] for shell in range(mol.nbas)])
        weighted = exponents * mol.atom_coords()[mol._bas[:, gto.ATOM_OF]]
        return (weighted[shells[0]] + weighted[shells[1]]) / sum(exponents[x] for x in shells)

    def coefficients(self, index: int) -> Array:
        """C[ab, P] for the `fitted` pairs and the auxiliary functions of one group."""
        group, own, pairs = self.groups[index], self.fitting[index], self.fitted[index]
        found = np.zeros((len(pairs), len(own.functions)))
        is_near = self._is_fitted[group.shells].any(axis=0)
        for other, fitting in zip(self.groups, self.fitting, strict=True):
            if not is_near[other.shells].any():
                continue
            shells = own.shells if other is group else np.r_[own.shells, fitting.shells]
            auxiliary = with_shells(self.auxiliary, shells)
            metric = auxiliary.intor("int2c2e") + RIDGE * np.eye(auxiliary.nao)
            values = self._three_centre(group, other, auxiliary)
            numbers = self.numbers[np.ix_(other.functions, group.functions)].ravel()
            kept = np.isin(numbers, pairs)
            solved = scipy.linalg.cho_solve(scipy.linalg.cho_factor(metric), values[kept].T)
            found[np.searchsorted(pairs, numbers[kept])] = solved[: len(own.functions)].T
        return found

    def robust(self, index: int, coefficients: Sequence[Array], progress: Progress) -> Array:
        """X[ab, P] for all pairs and the auxiliary functions of one group."""
        own, start = with_shells(self.auxiliary, self.fitting[index].shells), 0
        found = np.empty((len(self.a), own.nao))
        for group, (partners, kept) in zip(self.groups, self._rectangles, strict=True):
            progress("three-centre integrals")
            rows = slice(start, start := start + len(kept))
            found[rows] = self._three_centre(group, partners, own)[kept]
        metric = gto.intor_cross("int2c2e", self.auxiliary, own) / 2
        for pairs, fitting, each in zip(self.fitted, self.fitting, coefficients, strict=True):
            found[pairs] -= each @ metric[fitting.functions]
        return found

    def strips(
        self, pairs: Array, values: Array, only: int | None = None
    ) -> Iterator[tuple[Array, Array, Array]]:
        """`values` (pairs and a row of zeros, any) as blocks [a, b, any] of a symmetric matrix,
        with their a and b. Each has the a of one group, and all of their partners b."""
        rows = np.full(len(self.a) + 1, -1, np.int32)
        rows[pairs] = np.arange(len(pairs))
        is_met = np.zeros(len(self.groups), bool)
        is_met[self._group[:, pairs]] = True
        for index in np.flatnonzero(is_met).tolist() if only is None else [only]:
            a, (b, numbers) = self.groups[index].functions, self._strips[index]
            places = rows[numbers]
            has_a, has_b = (places.max(axis=axis, initial=-1) >= 0 for axis in (1, 0))
            yield a[has_a], b[has_b], values.take(places[has_a][:, has_b], axis=0, mode="wrap")

    def _fitted_pairs(self, group: Part) -> Array:
        is_fitted = self._is_fitted[self._shell[group.functions]][:, self._shell]
        return np.unique(self.numbers[group.functions][is_fitted])

    def _three_centre(self, first: Part, second: Part, auxiliary: gto.Mole) -> Array:
        """(ab|P) as [ba, P], for the functions a of `first` and b of `second`."""
        both, n = with_shells(self.mol, np.r_[first.shells, second.shells]), len(first.shells)
        with both.with_integral_screen(self.precision / 10):
            shells = 0, n, n, both.nbas, 0, auxiliary.nbas
            found = df.incore.aux_e2(both, auxiliary, shls_slice=shells)
        return found.T.reshape(auxiliary.nao, -1).T
