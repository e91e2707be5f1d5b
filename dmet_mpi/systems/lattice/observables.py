"""The observables of a lattice model."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.mean_field.base import MeanField
from dmet_mpi.systems.bands import band_record
from dmet_mpi.systems.lattice.model import Model
from dmet_mpi.systems.observables import Observables


@dataclass(frozen=True)
class LatticeObservables(Observables):
    model: Model
    lists_correlations = True

    def geometry(self) -> dict[str, Any]:
        cell = self.model.cell
        return {name: getattr(cell, name).tolist() for name in ("vectors", "positions", "sites")}

    def bands(self, mean_field: MeanField, one_body: Array, density: Array) -> dict[str, Any]:
        torus, vectors = self.model.torus, self.model.cell.vectors
        return band_record(torus, vectors, mean_field.translations, one_body, density)

    def staggered_magnetization(self, moments: Array) -> float:
        return float(abs(self.model.neel @ moments) / (2 * np.abs(self.model.neel).sum()))

    def order_parameter(self, populations: Array, moments: Array) -> float | None:
        start = self.model.start
        values = populations - populations.mean() if start.in_charge else moments
        weight = 2 * np.abs(start.pattern).sum()
        return float(abs(start.pattern @ values) / weight) if weight else None
