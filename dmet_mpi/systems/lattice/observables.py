"""The observables of a lattice model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.mean_field.base import MeanField
from dmet_mpi.numerics.spin import PAIRED, SpinSpace
from dmet_mpi.symmetry.translations import Translations
from dmet_mpi.systems.bands import band_record
from dmet_mpi.systems.lattice.model import Model
from dmet_mpi.systems.lattice.pairing import form_factors, pair_bonds
from dmet_mpi.systems.lattice.structure_factors import structure_factors
from dmet_mpi.systems.observables import Observables


@dataclass(frozen=True)
class LatticeObservables(Observables):
    model: Model
    lists_correlations = True

    def geometry(self) -> dict[str, Any]:
        cell = self.model.cell
        return {name: getattr(cell, name).tolist() for name in ("vectors", "positions", "sites")}

    def bands(self, mean_field: MeanField, one_body: Array, density: Array) -> dict[str, Any]:
        torus, spins, cells = self.model.torus, mean_field.spins, mean_field.translations
        torus = replace(torus, width=2 * torus.width) if spins.is_generalized else torus
        vectors, stride = self.model.cell.vectors, 2 if spins.is_paired else 1
        return band_record(torus, vectors, cells, one_body, density, stride)

    def in_input_axes(self, moments: Array) -> Array:
        return moments if self.model.frame is None else moments @ self.model.frame.T

    def staggered_magnetization(self, moments: Array) -> float:
        return float(
            np.linalg.norm(self.model.neel @ moments) / (2 * np.abs(self.model.neel).sum())
        )

    def order_parameter(self, populations: Array, moments: Array) -> float | None:
        """For spins, the overlap with the start after the best rotation of all spins together."""
        start = self.model.start
        if not (weight := 2 * np.abs(start.pattern).sum()):
            return None
        if start.in_charge:
            return float(abs(start.pattern @ (populations - populations.mean())) / weight)
        if start.directions is None:
            return float(np.linalg.norm(start.pattern @ moments) / weight)
        return float(np.linalg.norm(start.directions.T * start.pattern @ moments, "nuc") / weight)

    def pairing(
        self, cells: Translations, rdm1: Array, fragments: Sequence[Array]
    ) -> dict[str, Any]:
        model, torus = self.model, self.model.torus
        if model.pairing is None:
            return super().pairing(cells, rdm1, fragments)
        # <c_i,up c_j,down> = -D(a_i, b_j), here symmetrised in i and j.
        amplitudes = -(rdm1[0, ::2, 1::2] + rdm1[0, 1::2, ::2].conj()) / 2
        spatial, column = [PAIRED.spatial(each) for each in fragments], cells.column[::2] // 2
        overlaps = [
            (abs(np.vdot(factors, amplitudes[each[:, None], column[each]])), np.abs(factors).sum())
            for each, factors in zip(spatial, form_factors(model, spatial), strict=True)
        ]
        listed, cell = [], PAIRED.spatial(cells.cell)
        for bonds in (pair_bonds(model, "s"), pair_bonds(model, "d")):
            ends, signs = bonds.ends(torus, cell, np.arange(len(bonds.value)))
            for i, bond in np.argwhere((cell[:, None] % torus.width == bonds.first) & (signs != 0)):
                value = complex(signs[i, bond] * amplitudes[ends[i, bond], i])
                place = {
                    "from": int(cell[i]),
                    "to": int(ends[i, bond]),
                    "cell": bonds.shift[bond].tolist(),
                }
                listed.append(place | {"value": value.real, "imaginary": value.imag})
        found, weight = np.sum(overlaps, axis=0)
        return {"pairing": float(found / weight), "bond_pairing": listed}

    def structure_factors(
        self, cells: Translations, rdm1: Array, within: Sequence[tuple[Array, Array]]
    ) -> dict[str, Any]:
        spins = self.model.generalized or SpinSpace.of(rdm1)
        spin, charge = structure_factors(self.model, spins, cells, rdm1, within).round(10) + 0.0
        return {"spin": spin.tolist(), "charge": charge.tolist()}
