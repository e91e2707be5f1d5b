"""The Hubbard model.

H = -t sum_<ij> c+_i c_j - t' sum_<<ij>> c+_i c_j + U sum_i n_i,up n_i,down
"""

import hashlib
import itertools
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.hamiltonians.base import Hamiltonian, MeanField, MeanFieldOptions, OrbitalPairs
from dmet_mpi.hamiltonians.hubbard_scf import Bands, solve_site_densities
from dmet_mpi.hamiltonians.lattice import Lattice
from dmet_mpi.hamiltonians.shift_groups import divisors
from dmet_mpi.hamiltonians.translations import Translations

AFFORDABLE = 2e-3  # of the hopping, a site: well below the error of DMET itself
LARGEST_CELL = 400  # sites; the fit of a larger cell takes minutes


class Hubbard(Hamiltonian):
    """The interaction is on-site, so no four-index array of the whole lattice is ever formed.

    It acts between opposite spins only; the same-spin terms, which cancel, are left out.
    """

    def __init__(
        self, lattice: Lattice, U: float, t: float, t_prime: float, nelec: tuple[int, int]
    ) -> None:
        self.lattice, self.U, self.t, self.t_prime, self.nelec = lattice, U, t, t_prime, nelec
        self.constant, self.n_sites = 0.0, len(lattice.positions)
        self.orbital_sites = np.arange(self.n_sites)
        self._stagger = 1 - 2.0 * (lattice.positions.sum(axis=1) % 2)

    @cached_property
    def site_names(self) -> list[str]:  # type: ignore[override]
        return [",".join(map(str, at)) for at in self.lattice.positions.tolist()]

    def describe(self) -> str:
        shape, boundary = self.lattice.shape, self.lattice.boundary
        edges = ", ".join(boundary[:1] if len(set(boundary)) == 1 else boundary)
        terms = f"U = {self.U:g}, t = {self.t:g}, t' = {self.t_prime:g}"
        return f"Hubbard lattice {'x'.join(map(str, shape))} ({edges}), {terms}"

    def fingerprint(self) -> str:
        numbers = [
            float(x) for x in (*self.lattice.shape, *self.nelec, self.U, self.t, self.t_prime)
        ]
        return hashlib.sha256(repr((numbers, list(self.lattice.boundary))).encode()).hexdigest()

    def mean_field(
        self, options: MeanFieldOptions, fragments: Sequence[Array] | None, progress: Progress
    ) -> MeanField:
        start = self._start(options)
        periodic = self.lattice.translations(start, None)
        solution = solve_site_densities(self._bands(periodic, options), start, options, progress)

        translations = Translations.identity(self.norb)
        warnings: tuple[str, ...] = ()
        if fragments is not None:
            translations, warnings = self._shared_translations(solution.sites, fragments, options)
        bands = self._bands(translations, options)
        density = self._bands(periodic, options).fill(solution.sites).density
        density = periodic.columns(density, translations.cell, progress)
        veff = self._veff(translations, density)
        hcore = bands.hopping
        per_cell = np.sum((hcore + veff / 2) * density) * 2 / len(density)
        return MeanField(
            hcore=hcore,
            fock=hcore + veff,
            density=density,
            energy=float(per_cell * translations.n_cells),
            converged=solution.converged,
            iterations=solution.iterations,
            translations=translations,
            warnings=solution.warnings + warnings,
        )

    def expected_cells(self, options: MeanFieldOptions, fragments: Sequence[Array]) -> int:
        return self.lattice.translations(self._start(options), fragments).n_cells

    def transform_memory(self, nspin: int, size: int, other: int | None = None) -> float:
        return 8.0 * self.norb * size * (2 * other if other else (1 + nspin) * size)

    def staggered_magnetization(self, moments: Array) -> float:
        return float(abs(np.mean(self._stagger * moments)) / 2)

    def _start(self, options: MeanFieldOptions) -> Array:
        """Site densities (nspin, nsite): uniform, or staggered in spin (in charge for U < 0)."""
        mean = np.array(self.nelec)[:, None] / self.norb
        if options.restricted:
            return mean[:1] + 0 * self._stagger
        return mean + np.minimum(mean, 1 - mean) * np.outer([1, -np.sign(self.U)], self._stagger)

    def veff(self, mean_field: MeanField, density: Array, progress: Progress) -> Array:
        return self._veff(mean_field.translations, density)

    def eri(self, mean_field: MeanField, basis: Array, progress: Progress) -> Array:
        size = basis.shape[-1]
        pairs = (basis[..., :, None] * basis[..., None, :]).reshape(len(basis), self.norb, -1)
        opposite = (self.U * pairs[0].T @ pairs[-1]).reshape((size,) * 4)
        if len(basis) == 1:
            return opposite[None]
        return np.array([np.zeros_like(opposite), opposite, np.zeros_like(opposite)])

    def ovov(
        self, mean_field: MeanField, spins: tuple[int, int], pairs: OrbitalPairs, progress: Progress
    ) -> Array:
        bra, ket = (i[:, :, None] * a[:, None, :] for i, a in pairs)
        return self.U * np.tensordot(bra, ket, (0, 0))

    def _veff(self, translations: Translations, density: Array) -> Array:
        on_site = (slice(None), translations.cell, np.arange(len(translations.cell)))
        veff = np.zeros_like(density)
        veff[on_site] = self.U * density[on_site][::-1]
        return veff

    def _shared_translations(
        self, sites: Array, fragments: Sequence[Array], options: MeanFieldOptions
    ) -> tuple[Translations, tuple[str, ...]]:
        """The largest group that a determinant can keep without much cost, and warnings.

        Where a smeared Fermi level half fills a pair (k, -k), a real invariant determinant must
        leave a deep level empty instead. A larger cell folds such a pair onto one k-point.
        """
        tried: list[tuple[float, Translations]] = []
        for period in sorted(itertools.product(*map(divisors, self.lattice.shape)), key=math.prod):
            if tried and math.prod(period) > LARGEST_CELL:
                break
            fields = np.vstack([sites, (self.lattice.positions % period).T])
            translations = self.lattice.translations(fields, fragments)
            if translations.n_cells == 1:
                return translations, ()
            cost = self._bands(translations, options).cost_of_invariance(sites)
            if cost <= AFFORDABLE * (abs(self.t) + abs(self.t_prime)) * self.norb + 1e-9:
                return translations, ()
            tried.append((cost, translations))
        cost, translations = min(tried, key=lambda pair: pair[0])
        if not np.isfinite(cost):
            return Translations.identity(self.norb), ()
        return translations, (
            "no determinant with the lattice's translations fills the mean field's lowest levels; "
            "choose a closed-shell filling, or set fragments.symmetry = false",
        )

    def _bands(self, translations: Translations, options: MeanFieldOptions) -> Bands:
        cell = translations.cell
        hopping = np.zeros((self.norb, len(cell)))
        for order, amplitude in ((1, self.t), (2, self.t_prime)):
            for shift in self.lattice.neighbours(order):
                neighbours, signs = self.lattice.move(cell, shift)
                hopping[neighbours, np.arange(len(cell))] -= (
                    amplitude * signs * (neighbours != cell)
                )
        return Bands(translations, hopping, self.U, self.nelec, options.smearing_beta)
