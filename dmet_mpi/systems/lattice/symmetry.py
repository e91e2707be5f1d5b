"""The translations and the spin flip of a lattice."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.mean_field.base import MeanField, MeanFieldOptions
from dmet_mpi.symmetry.translations import Translations
from dmet_mpi.systems.lattice.interaction import Interaction
from dmet_mpi.systems.lattice.model import Model
from dmet_mpi.systems.lattice.spin_flip import spin_flip
from dmet_mpi.systems.symmetry import SystemSymmetry


@dataclass(frozen=True)
class LatticeSymmetry(SystemSymmetry):
    model: Model
    interaction: Interaction
    is_periodic = True

    def keeping(
        self, field: Array, fragments: Sequence[Array] | None, *patterns: Array
    ) -> Translations:
        """The translations that keep a density's field, the pinning and any further patterns over
        the orbitals, and that map the fragments onto each other."""
        model, torus = self.model, self.interaction.torus
        sites = model.orbital_sites.repeat(torus.width // model.torus.width)
        pinning = [] if model.pinning is None else [model.pinning[:, sites]]
        found = torus.translations(np.vstack([*field.mT, *patterns, *pinning]), fragments)
        return replace(found, is_complex=model.is_complex)

    def without_translations(self) -> Translations:
        identity = Translations.identity(len(self.interaction.partners))
        return replace(identity, is_complex=self.model.is_complex)

    def expected_cells(self, options: MeanFieldOptions, fragments: Sequence[Array]) -> int:
        return self.keeping(self.interaction.start(self.model, options.spins), fragments).n_cells

    def spin_flip(self, mean_field: MeanField, owners: Array) -> Any:
        return spin_flip(self.model, self.interaction, mean_field, owners)
