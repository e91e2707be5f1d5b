"""Any lattice model. No four-index array of the whole lattice is ever formed."""

import hashlib
import itertools
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.errors import MeanFieldError
from dmet_mpi.mean_field.base import MeanField, MeanFieldOptions
from dmet_mpi.mean_field.occupation import require_gap
from dmet_mpi.symmetry.shift_groups import divisors
from dmet_mpi.symmetry.translations import Translations
from dmet_mpi.systems.base import Hamiltonian
from dmet_mpi.systems.lattice import scf
from dmet_mpi.systems.lattice.interaction import Interaction
from dmet_mpi.systems.lattice.model import Model
from dmet_mpi.systems.lattice.observables import LatticeObservables
from dmet_mpi.systems.lattice.symmetry import LatticeSymmetry
from dmet_mpi.systems.lattice.two_body import LatticeTwoBody
from dmet_mpi.systems.observables import Observables

AFFORDABLE = 2e-3  # of the hopping, a site: well below the error of DMET itself
LARGEST_CELL = 400  # orbitals; the fit of a larger cell takes minutes
BETAS = (100.0, 30.0, 10.0)  # over the hopping: tried in turn where the Fermi level has no gap


class Lattice(Hamiltonian):
    stays_near_mean_field = False
    library_memory = 0.0

    def __init__(self, model: Model) -> None:
        self.model, self.nelec, self.constant = model, model.nelec, 0.0
        self.orbital_sites, self.n_sites = model.orbital_sites, len(model.neel)
        self.zero_of_potential = float(np.mean(model.cell.onsite))
        self._unit = float(np.abs(model.cell.hoppings.value).max(initial=0)) or 1.0

    @cached_property
    def interaction(self) -> Interaction:
        return Interaction(self.model)

    @property
    def two_body(self) -> LatticeTwoBody:
        return LatticeTwoBody(self.model, self.interaction)

    @property
    def symmetry(self) -> LatticeSymmetry:
        return LatticeSymmetry(self.model, self.interaction)

    @property
    def observables(self) -> Observables:
        return LatticeObservables(self.model)

    @cached_property
    def site_names(self) -> list[str]:  # type: ignore[override]
        cells, count = (
            self.model.torus.positions[:: self.model.torus.width],
            len(self.model.cell.positions),
        )
        endings = [f":{site}" for site in range(count)] if count > 1 else [""]
        return [",".join(map(str, at)) + ending for at in cells.tolist() for ending in endings]

    def describe(self) -> str:
        return self.model.description

    def fingerprint(self) -> str:
        model, cell = self.model, self.model.cell
        parts = [
            cell.sites,
            cell.onsite,
            cell.U,
            cell.J,
            *vars(cell.hoppings).values(),
            *vars(cell.V).values(),
        ]
        whole = repr((model.torus, model.nelec, [each.tolist() for each in parts]))
        pinning = b"" if model.pinning is None else model.pinning.tobytes()
        return hashlib.sha256((model.identity or whole).encode() + pinning).hexdigest()

    def mean_field(
        self, options: MeanFieldOptions, fragments: Sequence[Array] | None, progress: Progress
    ) -> MeanField:
        start = self.interaction.start(self.model, options.spins)
        periodic = self.symmetry.keeping(start, None)
        solution, beta, warnings = self._solve(periodic, start, options, progress)
        translations = Translations.identity(self.norb)
        if fragments is not None:
            translations, more = self._shared_translations(solution.field, fragments, beta)
            warnings += more
        density = periodic.columns(solution.filling.density, translations.cell, progress)
        hcore, veff = self._hcore(translations), self.interaction.stored_veff(translations, density)
        per_cell = np.sum((hcore + veff / 2) * density) * options.spins.occupancy
        return MeanField(
            hcore=hcore,
            fock=hcore + veff,
            density=density,
            energy=float(per_cell * translations.n_cells),
            converged=solution.converged,
            iterations=solution.iterations,
            translations=translations,
            warnings=warnings,
        )

    def _solve(
        self, cells: Translations, start: Array, options: MeanFieldOptions, progress: Progress
    ) -> tuple[scf.Solution, float | None, tuple[str, ...]]:
        """The solution, its smearing and warnings."""

        def attempt(beta: float | None) -> scf.Solution:
            return scf.solve(self._bands(cells, beta), start, options.max_iterations, progress)

        first = attempt(options.smearing_beta)
        if options.smearing_beta is None and not (first.converged and self._has_gap(first, cells)):
            for beta in (each / self._unit for each in BETAS):
                if (found := attempt(beta)).converged and not self._has_gap(
                    found, cells, 20 / beta
                ):
                    chosen = (
                        "the mean field's Fermi level is degenerate or nearly so, and so "
                        f"mean_field.smearing_beta = {beta:.4g} was chosen"
                    )
                    return found, beta, (chosen,)
            if first.converged:  # as without any hopping
                self._require_gap(first, cells)
        if first.converged:
            return first, options.smearing_beta, ()
        steps, error = first.iterations, first.error
        fault = f"the mean field has not converged in {steps} steps (error {error:.1e})"
        advice = (
            "If levels cross at the Fermi level, set or lower mean_field.smearing_beta; otherwise "
            "raise mean_field.max_iterations"
        )
        return first, options.smearing_beta, options.unconverged(fault, advice)

    def _require_gap(self, found: scf.Solution, cells: Translations, least: float = 0.0) -> None:
        for mo_energy, n in zip(found.filling.mo_energy, self.nelec, strict=False):
            require_gap(mo_energy, cells.weights[:, None], n, least)

    def _has_gap(self, found: scf.Solution, cells: Translations, least: float = 0.0) -> bool:
        try:
            self._require_gap(found, cells, least)
        except MeanFieldError:
            return False
        return True

    def _shared_translations(
        self, field: Array, fragments: Sequence[Array], beta: float | None
    ) -> tuple[Translations, tuple[str, ...]]:
        """The largest group that a determinant can keep without much cost, and warnings.

        Where a smeared Fermi level half fills a pair (k, -k), a real invariant determinant must
        leave a deep level empty instead. A larger cell folds such a pair onto one k-point.
        """
        torus, tried = self.model.torus, list[tuple[float, Translations]]()
        scale = np.unique(np.abs(self.model.cell.hoppings.value))[-2:].sum()  # t and t'
        for period in sorted(itertools.product(*map(divisors, torus.shape)), key=math.prod):
            if tried and math.prod(period) * torus.width > LARGEST_CELL:
                break
            translations = self.symmetry.keeping(field, fragments, (torus.positions % period).T)
            if translations.n_cells == 1:
                return translations, ()
            cost = self._bands(translations, beta).cost_of_invariance(field)
            if cost <= AFFORDABLE * scale * self.norb + 1e-9:
                return translations, ()
            tried.append((cost, translations))
        cost, translations = min(tried, key=lambda pair: pair[0])
        if not np.isfinite(cost):
            return Translations.identity(self.norb), ()
        return translations, (
            "no determinant with the lattice's translations fills the mean field's lowest levels; "
            "choose a closed-shell filling, or set fragments.symmetry = false",
        )

    def _bands(self, cells: Translations, beta: float | None) -> scf.Bands:
        return scf.Bands(cells, self._hcore(cells), self.interaction, self.nelec, beta)

    def _hcore(self, cells: Translations) -> Array:
        """(norb, ncell), with a spin axis under a pinning field."""
        torus, bonds, cell = self.model.torus, self.model.cell.hoppings.both_ways(), cells.cell
        hcore, columns = np.zeros((self.norb, len(cell))), np.arange(len(cell))
        for orbital in range(torus.width):
            own, chosen = cell % torus.width == orbital, np.flatnonzero(bonds.first == orbital)
            ends, signs = bonds.ends(torus, cell[own], chosen)
            np.add.at(hcore, (ends, columns[own, None]), signs * bonds.value[chosen])
        hcore[cell, columns] += (
            self.model.cell.onsite[cell % torus.width] + self.interaction.onsite[cell]
        )
        if (pinning := self.model.pinning) is None:
            return hcore
        spins = np.array([hcore, hcore])
        spins[:, cell, columns] += pinning[:, self.orbital_sites[cell]]
        return spins if np.ptp(pinning, axis=0).any() else spins[0]
