"""The Hubbard model.

H = -t sum_<ij> c+_i c_j - t' sum_<<ij>> c+_i c_j + U sum_i n_i,up n_i,down
"""

import hashlib
import itertools
import math
from collections.abc import Sequence

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.settings.calculation import LatticeData
from dmet_mpi.settings.model import MeanFieldSettings
from dmet_mpi.systems.base import MeanField, System
from dmet_mpi.systems.hubbard_scf import Bands, neel_start, solve_site_densities
from dmet_mpi.systems.lattice import Lattice
from dmet_mpi.systems.translations import Translations

AFFORDABLE = 2e-3  # of the hopping, a site: well below the error of DMET itself
LARGEST_CELL = 400


class Hubbard(System):
    """The interaction is on-site, so no four-index array of the whole lattice is ever formed.

    It acts between opposite spins only; the same-spin terms, which cancel, are left out.
    """

    def __init__(self, data: LatticeData) -> None:
        self.data = data
        self.lattice = Lattice(data.shape, data.boundary)
        self.lattice_shape = data.shape
        self.nelec = data.nelec
        self.constant = 0.0
        self.orbital_sites = np.arange(len(self.lattice.positions))
        self.site_names = [",".join(map(str, at)) for at in self.lattice.positions.tolist()]

    def describe(self) -> str:
        data = self.data
        edges = data.boundary[:1] if len(set(data.boundary)) == 1 else data.boundary
        return (
            f"Hubbard lattice {'x'.join(map(str, data.shape))} "
            f"({', '.join(edges)}), "
            f"U = {data.U:g}, t = {data.t:g}, t' = {data.t_prime:g}"
        )

    def fingerprint(self) -> str:
        data = self.data
        numbers = [float(x) for x in (*data.shape, *data.nelec, data.U, data.t, data.t_prime)]
        return hashlib.sha256(repr((numbers, list(data.boundary))).encode()).hexdigest()

    def memory(self) -> float:
        return 0.0

    def mean_field(
        self, settings: MeanFieldSettings, fragments: Sequence[Array] | None, progress: Progress
    ) -> MeanField:
        start = neel_start(self.lattice, self.data, restricted=settings.method == "rhf")
        periodic = self.lattice.translations(start, list(self.orbital_sites[:, None]))
        solution = solve_site_densities(self._bands(periodic, settings), start, settings, progress)

        translations = Translations.identity(self.norb)
        warnings: tuple[str, ...] = ()
        if fragments is not None:
            translations, warnings = self._shared_translations(solution.sites, fragments, settings)
        bands = self._bands(translations, settings)
        density = bands.fill(solution.sites).density
        potential = self._potential(translations, density)
        hcore = bands.hopping
        per_cell = np.sum((hcore + potential / 2) * density) * 2 / len(density)
        return MeanField(
            hcore=hcore,
            fock=hcore + potential,
            density=density,
            energy=float(per_cell * translations.n_cells),
            converged=solution.converged,
            iterations=solution.iterations,
            translations=translations,
            warnings=solution.warnings + warnings,
        )

    def expected_cells(self, settings: MeanFieldSettings, fragments: Sequence[Array]) -> int:
        start = neel_start(self.lattice, self.data, restricted=settings.method == "rhf")
        return self.lattice.translations(start, fragments).n_cells

    def potential(self, mean_field: MeanField, density: Array) -> Array:
        return self._potential(mean_field.translations, density)

    def two_electron(self, basis: Array, progress: Progress) -> Array:
        size = basis.shape[-1]
        pairs = (basis[..., :, None] * basis[..., None, :]).reshape(len(basis), self.norb, -1)
        opposite = (self.data.U * pairs[0].T @ pairs[-1]).reshape((size,) * 4)
        if len(basis) == 1:
            return opposite[None]
        return np.array([np.zeros_like(opposite), opposite, np.zeros_like(opposite)])

    def _potential(self, translations: Translations, density: Array) -> Array:
        on_site = (slice(None), translations.cell, np.arange(len(translations.cell)))
        potential = np.zeros_like(density)
        potential[on_site] = self.data.U * density[on_site][::-1]
        return potential

    def _shared_translations(
        self, sites: Array, fragments: Sequence[Array], settings: MeanFieldSettings
    ) -> tuple[Translations, tuple[str, ...]]:
        """The largest group that a determinant can keep without much cost, and warnings.

        Where a smeared Fermi level half fills a pair (k, -k), a real invariant determinant must
        leave a deep level empty instead. A larger cell folds such a pair onto one k-point.
        """
        divisors = [[d for d in range(1, n + 1) if n % d == 0] for n in self.lattice.shape]
        tried: list[tuple[float, Translations]] = []
        for period in sorted(itertools.product(*divisors), key=math.prod):
            if tried and math.prod(period) > LARGEST_CELL:
                break
            fields = np.vstack([sites, (self.lattice.positions % period).T])
            translations = self.lattice.translations(fields, fragments)
            cost = self._bands(translations, settings).cost_of_invariance(sites)
            if cost <= AFFORDABLE * (abs(self.data.t) + abs(self.data.t_prime)) * self.norb + 1e-9:
                return translations, ()
            tried.append((cost, translations))
        cost, translations = min(tried, key=lambda pair: pair[0])
        if not np.isfinite(cost):
            return Translations.identity(self.norb), ()
        return translations, (
            "no determinant with the lattice's translations fills the mean field's lowest levels; "
            "choose a closed-shell filling, or set fragments.symmetry = false",
        )

    def _bands(self, translations: Translations, settings: MeanFieldSettings) -> Bands:
        cell = translations.cell
        hopping = np.zeros((self.norb, len(cell)))
        for order, amplitude in ((1, self.data.t), (2, self.data.t_prime)):
            for shift in self.lattice.neighbours(order):
                neighbours, signs = self.lattice.move(cell, shift)
                hopping[neighbours, np.arange(len(cell))] -= (
                    amplitude * signs * (neighbours != cell)
                )
        return Bands(translations, hopping, self.data.U, self.nelec, settings.smearing_beta)
