"""The determinant that is correlated, and the ranks that hold it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dmet_mpi.embedding.cluster import Levels
from dmet_mpi.embedding.fragmentation import Fragmentation
from dmet_mpi.embedding.low_level import LowLevel
from dmet_mpi.errors import MeanFieldError
from dmet_mpi.local_cc.options import TheoryOptions
from dmet_mpi.local_cc.pair_densities import Canonical
from dmet_mpi.numerics.dense import product
from dmet_mpi.numerics.subspace import split_by
from dmet_mpi.parallel.crew import Crew

STATIONARY = 1e-3  # the largest f_ia that is taken for zero; its effect is then under 0.01 %


@dataclass(frozen=True)
class Reference:
    fragmentation: Fragmentation
    options: TheoryOptions
    crew: Crew

    @cached_property
    def low_level(self) -> LowLevel:
        hamiltonian, mean_field = self.fragmentation.hamiltonian, self.fragmentation.mean_field
        return LowLevel(hamiltonian, mean_field, 1, mean_field.density, mean_field.fock)

    @cached_property
    def canonical(self) -> Canonical:
        low_level = self.low_level
        density, fock = low_level.density, low_level.fock
        if low_level.cells.n_cells > 1:  # they have the columns of one cell
            everything = np.array([np.eye(density.shape[1])] * len(density))
            density, fock = (low_level.project(each, everything) for each in (density, fock))
        half = product(fock, density)
        commutator = half - half.mT
        commutator = commutator.sum(axis=0) if self.options.is_rohf else commutator
        smearing = product(density, density) - density
        gradient = 0.0 if self.options.is_kohn_sham else np.abs(commutator).max()
        if max(gradient, np.abs(smearing).max()) > STATIONARY:
            raise MeanFieldError(
                "dmet.theory and [active] need a converged determinant, and this mean field is "
                "smeared or unconverged. For a metal, choose the fragments and the solver instead."
            )
        both = [
            [Levels.within(x, f) for x in split_by(d, n)]
            for d, f, n in zip(density, fock, low_level.spins.nelec(density), strict=False)
        ]
        return Canonical(*map(list, zip(*both, strict=True)))

    @property
    def gap(self) -> float | None:
        """From the highest occupied level to the lowest empty one, for the worse spin."""
        spins = zip(self.canonical.occupied, self.canonical.virtual, strict=True)
        gaps = [np.diff(np.r_[o.mo_energy[-1:], v.mo_energy[:1]]) for o, v in spins]
        return min(np.concatenate(gaps).tolist(), default=None)
