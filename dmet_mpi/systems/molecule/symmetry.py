"""A molecule's point group, for its fragments and for its forces."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf import gto

from dmet_mpi.common import Array
from dmet_mpi.mean_field.base import MeanField
from dmet_mpi.symmetry import point_group
from dmet_mpi.symmetry.displacements import Displacements
from dmet_mpi.systems.basis_symmetry import BasisSymmetry
from dmet_mpi.systems.symmetry import SystemSymmetry

# In bohr. Coordinates with five decimals in angstrom meet it. The stiffest bonds turn it into a
# force of 3e-5 hartree/bohr, which is left out, and which is also a central difference's error.
SYMMETRIC_GEOMETRY = 3e-5
BROKEN = 2e-4  # a smaller change of a density can be that of such a geometry


@dataclass(frozen=True)
class NoSymmetry(SystemSymmetry):
    """With a user's term, which may tell equal atoms apart, and push or turn the whole molecule."""

    coordinates: Array

    def displacements(
        self, parts: Sequence[Sequence[Array]] | None, mean_field: MeanField | None
    ) -> Displacements:
        return Displacements.of(self.coordinates, (), can_move=False, can_turn=False)


@dataclass(frozen=True)
class PointGroup(BasisSymmetry):
    mol: gto.Mole
    auxiliary: gto.Mole | None
    point_charges: Array | None

    def point_operations(self, mean_field: MeanField) -> list[Any]:
        """The two-electron integrals follow from the geometry and the basis, so they are tested
        only where a user has replaced them."""
        candidates = point_group.basis_operations(self.mol, self.auxiliary)
        replaced = getattr(self.system.two_body, "given", None) is not None
        kept = (each for each in candidates if self._keeps(each, replaced))
        return self._in_local_orbitals(kept, mean_field)

    def displacements(
        self, parts: Sequence[Sequence[Array]] | None, mean_field: MeanField | None
    ) -> Displacements:
        operations = [] if parts is None else list(self._geometric_operations())
        if parts is not None and mean_field is not None:
            moved = point_group.BasisOperation(self.mol)
            operations = [op for op in operations if self._keeps_all(moved(*op), parts, mean_field)]
        is_free = self.point_charges is None
        return Displacements.of(self.mol.atom_coords(), operations, is_free, is_free)

    def _geometric_operations(self) -> Iterator[tuple[Array, Array]]:
        """Those of the atoms and the point charges together."""
        points, kinds = self.mol.atom_coords(), point_group.atom_kinds([self.mol])
        if (charges := self.point_charges) is not None:
            values = np.unique(charges[:, 3].round(8), return_inverse=True)[1]
            points, kinds = np.vstack([points, charges[:, :3]]), np.r_[kinds, -1 - values]
        for rotation, images in point_group.geometric_operations(points, kinds):
            if point_group.mismatch(points, rotation, images) < SYMMETRIC_GEOMETRY:
                yield rotation, images[: self.mol.natm]

    def _keeps_all(
        self, moved: Any, parts: Sequence[Sequence[Array]], mean_field: MeanField
    ) -> bool:
        matrix = self._in_local_orbitals([moved], mean_field)[0].toarray()
        density = mean_field.density.mean(axis=0)
        if np.abs(matrix @ density @ matrix.T - density).max() > BROKEN:
            return False
        weights = matrix**2  # of each local orbital's image on each local orbital
        return all(
            any(weights[np.ix_(image, one)].sum() >= len(one) - BROKEN for image in alike)
            for alike in parts
            for one in alike
        )
