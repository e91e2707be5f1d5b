"""A lattice model in a generalised spin space: with non-collinear spins, or with pairing.

Under pairing the down spin is replaced by its holes. The vacuum of a and b has every down level
filled. The Hamiltonian is the sum of that state's energy, its Fock matrix, and the same interaction
between the charges a+a - b+b. Pairs are then a hopping between a and b.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.mean_field.base import MeanField, MeanFieldOptions
from dmet_mpi.mean_field.filling import SHARP, Filler
from dmet_mpi.numerics.spin import RESTRICTED, UNRESTRICTED, SpinSpace
from dmet_mpi.symmetry.translations import Translations
from dmet_mpi.systems.lattice.hamiltonian import Converged, Lattice
from dmet_mpi.systems.lattice.model import Model
from dmet_mpi.systems.lattice.pairing import form_factors
from dmet_mpi.systems.lattice.spinor_interaction import PAULI, SpinorInteraction

UNPAIRED = 1e-6  # a mean field with smaller pair amplitudes has none of its own


class GeneralizedLattice(Lattice):
    def __init__(self, model: Model) -> None:
        super().__init__(model)
        assert model.generalized is not None
        self.collinear, self.spins = Lattice(model), model.generalized
        self.orbital_sites = model.orbital_sites.repeat(2)
        self.nelec = int(self.counts(self.spins).sum()), 0
        if model.pairing:
            fields = self.collinear.interaction.U[None, :, None]
            cells = self.collinear.symmetry.keeping(fields, None)
            levels = cells.diagonal(self.collinear.hcore_columns(cells.cell)).reshape(
                -1, self.norb // 2
            )
            self.constant = float(np.sum(levels[-1] + self._vacuum_potential[1] / 2))

    @cached_property
    def interaction(self) -> SpinorInteraction:
        return SpinorInteraction(self.model, self.spins)

    def counts(self, spins: SpinSpace) -> Array:
        up, down = self.model.nelec
        return np.array([up, self.collinear.norb - down] if spins.is_paired else [up + down])

    def start(self, mean_field: MeanField, fragments: Sequence[Array]) -> tuple[Array, Array]:
        """A mean field without pairs of its own gets the seed, on the bonds within fragments."""
        pairing, cells, fock = self.model.pairing, mean_field.translations, mean_field.fock.copy()
        if pairing is None:
            return super().start(mean_field, fragments)
        is_seeded = pairing.seed > 0 and np.abs(mean_field.density[0, ::2, 1::2]).max() < UNPAIRED
        if is_seeded:
            fragments = [each for each in fragments if each[0] in cells.cell]
            spatial = [self.spins.spatial(each) for each in fragments]
            for fragment, factors in zip(fragments, form_factors(self.model, spatial), strict=True):
                seed = pairing.seed * np.kron(factors, [[0, 1], [1, 0]])
                fock[0, fragment[:, None], cells.column[fragment]] += seed
        beta = SHARP / self.model.hopping_unit
        filled = Filler(cells, self.spins, self.counts(self.spins), beta).fill(fock)
        charges = self.spins.orbital_charges(len(cells.cell))
        fock[0, cells.cell, np.arange(len(charges))] -= filled.mu * charges
        return filled.density if is_seeded else mean_field.density, fock

    def converged(self, options: MeanFieldOptions, progress: Progress) -> Converged:
        """Pairing starts from the normal state, and keeps it unless an attractive U binds pairs."""
        if (pairing := self.model.pairing) is None:
            return super().converged(options, progress)
        normal = replace(options, spins=RESTRICTED if pairing.is_singlet else UNRESTRICTED)
        solution, bands, warnings = self.collinear.converged(normal, progress)
        start, beta = self.interaction.from_collinear(solution.field), bands.filler.beta
        if pairing.symmetry == "s" and pairing.seed and (is_bound := self.interaction.U < 0).any():
            start = self.interaction.with_pairs(start, -0.25 * is_bound)
            beta, warnings = options.smearing_beta or SHARP / self.model.hopping_unit, ()
        paired, bands = self._attempt(start, replace(options, smearing_beta=beta), progress)
        paired = replace(paired, iterations=solution.iterations + paired.iterations - 1)
        return paired, bands, warnings or self._unconverged(paired, options)

    def hcore(self, cells: Translations) -> Array:
        cell = self.spins.spatial(cells.cell)
        columns = self.collinear.hcore_columns(cell)
        both = np.broadcast_to(columns, (2, *columns.shape[-2:])).copy()
        if self.spins.is_paired:
            both[:, cell, np.arange(len(cell))] += self._vacuum_potential[:, cell]
            both[1] = -both[1].conj()
        hcore = np.kron(both[0], np.diag([1, 0])) + np.kron(both[1], np.diag([0, 1]))
        for bonds, pauli in zip(self.model.cell.spin_terms, PAULI[:2], strict=False):
            flips = np.kron(self.collinear.hopping_columns(bonds, cell, is_complex=True), pauli)
            hcore += flips if self.is_complex else flips.real
        return hcore

    @cached_property
    def _vacuum_potential(self) -> Array:
        """(2, norb): the potential of the filled down band on each spin, which is diagonal."""
        field = np.zeros((2, *self.collinear.interaction.partners.shape))
        field[1, :, 0] = 1
        return self.collinear.interaction.veff(field)[..., 0]
