"""Any lattice model. No four-index array of the whole lattice is ever formed."""

import hashlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.errors import MeanFieldError
from dmet_mpi.mean_field.base import MeanField, MeanFieldOptions
from dmet_mpi.mean_field.filling import Filler, lowest_determinant
from dmet_mpi.mean_field.occupation import require_gap
from dmet_mpi.mean_field.open_share import OPEN_SHELL, open_share
from dmet_mpi.numerics.spin import SpinSpace
from dmet_mpi.symmetry.shift_groups import divisors
from dmet_mpi.symmetry.translations import Translations
from dmet_mpi.systems.base import Hamiltonian
from dmet_mpi.systems.lattice import scf
from dmet_mpi.systems.lattice.interaction import Interaction
from dmet_mpi.systems.lattice.model import Bonds, Model
from dmet_mpi.systems.lattice.observables import LatticeObservables
from dmet_mpi.systems.lattice.symmetry import LatticeSymmetry
from dmet_mpi.systems.lattice.two_body import LatticeTwoBody
from dmet_mpi.systems.observables import Observables

AFFORDABLE = 2e-3  # of the hopping, a site: well below the error of DMET itself
LARGEST_CELL = 400  # orbitals; the fit of a larger cell takes minutes
BETAS = (100.0, 30.0, 10.0)  # over the hopping: tried in turn where the Fermi level has no gap

Converged = tuple[scf.Solution, scf.Bands, tuple[str, ...]]  # with its warnings


class Lattice(Hamiltonian):
    stays_near_mean_field = False
    library_memory = 0.0

    def __init__(self, model: Model) -> None:
        self.model, self.nelec, self.constant = model, model.nelec, 0.0
        self.orbital_sites, self.n_sites = model.orbital_sites, len(model.neel)
        self.zero_of_potential = float(np.mean(model.cell.onsite))
        self.is_complex = model.is_complex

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
        cells = self.model.torus.positions[:: self.model.torus.width]
        count = len(self.model.cell.positions)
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
            *(array for each in cell.spin_terms for array in vars(each).values()),
        ]
        whole = repr((model.torus, model.nelec, [each.tolist() for each in parts]))
        if model.hubbard_terms:
            numbers = [float(x) for x in (*model.torus.shape, *model.nelec, *model.hubbard_terms)]
            whole = repr((numbers, list(model.torus.boundary)))
        pinning = b"" if model.pinning is None else model.pinning.tobytes()
        return hashlib.sha256(whole.encode() + pinning).hexdigest()

    def mean_field(
        self, options: MeanFieldOptions, fragments: Sequence[Array] | None, progress: Progress
    ) -> MeanField:
        solution, bands, warnings = self.converged(options, progress)
        translations, spins = self.symmetry.without_translations(), options.spins
        is_open = not spins.is_paired and open_share(solution.filling.levels) > OPEN_SHELL
        stays_smeared = options.smeared_low_level and self._coupling >= 1 and not is_open
        if fragments is not None and stays_smeared:
            translations = self.symmetry.keeping(solution.field, fragments)
        elif fragments is not None:
            translations, more = self._shared_translations(solution.field, fragments, bands.filler)
            warnings += more
        density = bands.filler.cells.columns(solution.filling.density, translations.cell, progress)
        hcore, veff = self.hcore(translations), self.interaction.stored_veff(translations, density)
        per_cell = np.sum((hcore + veff / 2) * density.conj()).real * spins.occupancy
        return MeanField(
            hcore=hcore,
            fock=hcore + veff,
            density=density,
            energy=float(per_cell * translations.n_cells + self.constant),
            converged=solution.converged,
            iterations=solution.iterations,
            translations=translations,
            warnings=warnings,
            charges=np.array(spins.charges) if spins.is_generalized else None,
        )

    @cached_property
    def _coupling(self) -> float:
        """The largest interaction over the largest hopping. Below 1, the error of DMET falls as
        its square, and soon lies below that of a smeared or an excited start."""
        cell = self.model.cell
        terms = np.concatenate([cell.U, cell.V.value, cell.J.ravel()])
        return float(np.abs(terms).max() / self.model.hopping_unit)

    def start(self, mean_field: MeanField, fragments: Sequence[Array]) -> tuple[Array, Array]:
        """A weakly coupled lattice starts from the lowest determinant, which is exact at U = 0."""
        if self._coupling >= 1:
            return mean_field.density, mean_field.fock
        cells, fock = mean_field.translations, mean_field.fock
        return lowest_determinant(cells, fock, self.nelec), fock

    def other_mean_fields(self, spins: SpinSpace) -> list[str]:
        is_magnetic = spins.is_restricted and (self.model.cell.U > 0).any()
        return ['mean_field.method = "uhf", which lets moments form'] if is_magnetic else []

    def converged(self, options: MeanFieldOptions, progress: Progress) -> Converged:
        """From the model's start, with the smearing that it needs."""
        start = self.interaction.start(self.model, options.spins)
        first = self._attempt(start, options, progress)
        if options.smearing_beta is None and not (first[0].converged and _has_gap(*first)):
            for beta in (each / self.model.hopping_unit for each in BETAS):
                found = self._attempt(start, replace(options, smearing_beta=beta), progress)
                if found[0].converged and not _has_gap(*found, 20 / beta):
                    chosen = (
                        "the mean field's Fermi level is degenerate or nearly so, and so "
                        f"mean_field.smearing_beta = {beta:.4g} was chosen"
                    )
                    return *found, (chosen,)
            if first[0].converged:  # as without any hopping
                _require_gap(*first)
        return *first, self._unconverged(first[0], options)

    def _attempt(
        self, start: Array, options: MeanFieldOptions, progress: Progress
    ) -> tuple[scf.Solution, scf.Bands]:
        cells, spins = self.symmetry.keeping(start, None), options.spins
        bands = self._bands(Filler(cells, spins, self.counts(spins), options.smearing_beta))
        return scf.solve(bands, start, options.max_iterations, progress), bands

    def _unconverged(self, solution: scf.Solution, options: MeanFieldOptions) -> tuple[str, ...]:
        if solution.converged:
            return ()
        steps, error = solution.iterations, solution.error
        return options.unconverged(
            f"the mean field has not converged in {steps} steps (error {error:.1e})",
            "If levels cross at the Fermi level, set or lower mean_field.smearing_beta; otherwise "
            "raise mean_field.max_iterations",
        )

    def _shared_translations(
        self, field: Array, fragments: Sequence[Array], filler: Filler
    ) -> tuple[Translations, tuple[str, ...]]:
        """The largest group that a determinant can keep without much cost, and warnings.

        Where a smeared Fermi level half fills a pair (k, -k), a real invariant determinant must
        leave a deep level empty instead. A larger cell folds such a pair onto one k-point.
        """
        torus, tried = self.interaction.torus, list[tuple[float, Translations]]()
        scale = np.unique(np.abs(self.model.cell.hoppings.value))[-2:].sum()  # t and t'
        for period in sorted(itertools.product(*map(divisors, torus.shape)), key=math.prod):
            if tried and math.prod(period) * torus.width > LARGEST_CELL:
                break
            translations = self.symmetry.keeping(field, fragments, (torus.positions % period).T)
            if translations.n_cells == 1:
                return translations, ()
            cost = self._bands(replace(filler, cells=translations)).cost_of_invariance(field)
            if cost <= AFFORDABLE * min(self._coupling, 1) ** 2 * scale * self.norb + 1e-9:
                return translations, ()
            tried.append((cost, translations))
        cost, translations = min(tried, key=lambda pair: pair[0])
        if not np.isfinite(cost):
            return self.symmetry.without_translations(), ()
        return translations, (
            "no determinant with the lattice's translations fills the mean field's lowest levels; "
            "choose a closed-shell filling, or set fragments.symmetry = false",
        )

    def _bands(self, filler: Filler) -> scf.Bands:
        return scf.Bands(filler, self.hcore(filler.cells), self.interaction)

    def hcore(self, cells: Translations) -> Array:
        return self.hcore_columns(cells.cell)

    def hcore_columns(self, cell: Array) -> Array:
        """(norb, ncell), with a spin axis if it differs between the spins."""
        torus, terms, columns = self.model.torus, self.model.cell.spin_terms, np.arange(len(cell))
        hcore = self.hopping_columns(self.model.cell.hoppings, cell)
        hcore[cell, columns] += (
            self.model.cell.onsite[cell % torus.width] + self.interaction.onsite[cell]
        )
        spins, pinning = np.array([hcore, hcore]), self.model.pinning
        if pinning is not None:
            spins[:, cell, columns] += pinning[:, self.orbital_sites[cell]]
        if terms:
            spins += np.multiply.outer([1, -1], self.hopping_columns(terms[2], cell))
        return spins if terms or self.model.fields.any() else spins[0]

    def hopping_columns(self, given: Bonds, cell: Array, is_complex: bool = False) -> Array:
        torus, bonds, columns = self.model.torus, given.both_ways(), np.arange(len(cell))
        found = np.zeros(
            (self.norb, len(cell)), complex if is_complex or self.is_complex else float
        )
        for orbital in range(torus.width):
            own, chosen = cell % torus.width == orbital, np.flatnonzero(bonds.first == orbital)
            ends, signs = bonds.ends(torus, cell[own], chosen)
            np.add.at(found, (ends, columns[own, None]), signs * bonds.value[chosen])
        return found


def _require_gap(found: scf.Solution, bands: scf.Bands, least: float = 0.0) -> None:
    filler = bands.filler
    for mo_energy, n in zip(found.filling.levels.mo_energy, filler.fermions, strict=True):
        require_gap(mo_energy, filler.cells.weights[:, None], n, least)


def _has_gap(found: scf.Solution, bands: scf.Bands, least: float = 0.0) -> bool:
    try:
        _require_gap(found, bands, least)
    except MeanFieldError:
        return False
    return True
