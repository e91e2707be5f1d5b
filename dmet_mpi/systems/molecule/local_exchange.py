"""Exchange from local orbitals, each fitted in the auxiliary functions near it.

    K_ab = sum_i (ai|P) V^-1_PQ (Q|ib), with P and Q on the atoms of the orbital i

This is the method of Polly et al. (Mol. Phys. 102, 2311). It is stable in any basis, since no
such fit overrates exchange. The steps of the mean field use a narrow fit. Near the end, one wide
fit finds what that misses, and the last steps have this defect added to their K.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from pyscf import gto

from dmet_mpi.common import Array, Progress
from dmet_mpi.integrals.base import Integrals
from dmet_mpi.integrals.products import Request
from dmet_mpi.integrals.shell_pairs import atom_of_each
from dmet_mpi.integrals.streamed import StreamedIntegrals, Weighted
from dmet_mpi.numerics.dense import product
from dmet_mpi.numerics.spin import SpinSpace
from dmet_mpi.orbitals.occupied import local_factor, populations
from dmet_mpi.orbitals.overlap import Overlap

# An orbital is fitted on the atoms where its population is above the first number. It is cut off
# on the atoms where no coefficient is above the second.
NARROW, WIDE = (1e-3, 1e-4), (3e-6, 1e-7)
DRIFT = 1e-3  # the share of an orbital that may leave the occupied space before all are made anew
EXACT = 1e-7  # relative: orbitals that give a density so closely are a factor of it
ROTATION = 0.1  # likewise for a change of the density, which only ever serves as a Hessian's


@dataclass(frozen=True)
class Group:
    """The orbitals that are centred on one atom."""

    orbitals: Array
    atoms: Array  # that fit them
    support: Array  # (nao, orbital): marks the coefficients that are kept


@dataclass(frozen=True)
class Anchor:
    """Local orbitals, with their groups. The projections of these orbitals on a nearby density
    are local too, and they make K a smooth function of that density."""

    orbitals: Array  # (nao, any)
    dual: Array  # the overlap applied to them
    groups: list[Group]
    defect: Array | None = None  # K of the wide fit less that of the narrow one

    @classmethod
    def of(cls, local: Array, overlap: Overlap, sites: Array, limits: tuple[float, float]) -> Self:
        """From orbitals in the Lowdin basis."""
        orbitals, shares = product(overlap.inverse_root, local), populations(local, sites)
        scale = shares.sum(axis=0).max(initial=1e-300)
        largest = np.zeros_like(shares)
        np.maximum.at(largest, sites, np.abs(orbitals))
        support = (largest > limits[1] * np.sqrt(scale))[sites]
        # The weights keep rounding from deciding between the two ends of a symmetric bond.
        centres = np.argmax(shares.T * (1 + 0.02 * np.sin(np.arange(len(shares)))), axis=1)
        groups = []
        for own in (np.flatnonzero(centres == atom) for atom in np.unique(centres)):
            atoms = np.flatnonzero(shares[:, own].sum(axis=1) > limits[0] * scale)
            if support[:, own].any():
                groups.append(Group(own, np.union1d(atoms, centres[own]), support[:, own]))
        return cls(orbitals, product(overlap.root, local), groups)

    def requests(self, orbitals: Array) -> list[Request]:
        return [Request(orbitals[:, x.orbitals] * x.support, x.atoms) for x in self.groups]


class LocalExchangeIntegrals(StreamedIntegrals, Integrals):
    """Only the root chooses orbitals, and so needs the `overlap`."""

    storage = "density fitted, with local exchange"
    gradient_noise = 3e-4  # until they are refined: what the narrow fit changes, about

    def __init__(
        self, mol: gto.Mole, auxiliary: gto.Mole, precision: float, room: float, overlap: Overlap
    ) -> None:
        super().__init__(mol, auxiliary, precision, room)
        self.overlap = overlap
        self._sites = atom_of_each(mol)
        self._anchors: dict[int, Anchor] = {}  # for each channel
        self._last: tuple[Array, Array, Array] | None = None  # a density, with its J and K
        self._refined: tuple[Array, Array] | None = None  # a density, with its potential

    def get_jk(self, density: Array, progress: Progress) -> tuple[Array, Array]:
        if self._last and _agree(self._last[0], density, EXACT / 100):
            return self._last[1:]
        parts, defects = list[Weighted](), np.zeros_like(density)
        for index, matrix in enumerate(density):
            if (own := self._anchored(index, matrix)) is not None:
                parts += [(index, 1.0, each) for each in own]
                defect = self._anchors[index].defect
                defects[index] = 0.0 if defect is None else defect
            else:
                parts += [(index, *each) for each in self._parts(index, matrix)]
        coulomb, exchange = self.coulomb_exchange(density, parts, progress)
        self._last = density, coulomb, exchange + defects
        return self._last[1:]

    def refine(self, density: Array, progress: Progress) -> None:
        occupancy = SpinSpace.of(density).occupancy
        (coulomb, narrow), parts = self.get_jk(occupancy * density, progress), list[Weighted]()
        for index, matrix in enumerate(occupancy * density):
            wide = Anchor.of(self._local(matrix), self.overlap, self._sites, WIDE)
            parts += [(index, 1.0, each) for each in wide.requests(wide.orbitals)]
        progress("mean field, exchange in the wide fit")
        exchange = self.coulomb_exchange(occupancy * density, parts, progress)[1]
        for index, anchor in self._anchors.items():
            gain = exchange[index] - narrow[index]
            defect = gain if anchor.defect is None else anchor.defect + gain
            self._anchors[index] = replace(anchor, defect=defect)
        self._last, self.gradient_noise = (occupancy * density, coulomb, exchange), 1e-8
        self._refined = density, self.veff(occupancy * density, progress)

    def energy_error(self, density: Array, progress: Progress) -> float:
        """The energy is that of the refined density, and the trapezoid's from there on."""
        assert self._refined is not None
        occupancy = SpinSpace.of(density).occupancy
        potential, (earlier, its_own) = self.veff(occupancy * density, progress), self._refined
        return float(np.sum(potential * earlier) - np.sum(its_own * density)) / 2

    def _local(self, density: Array) -> Array:
        """In the Lowdin basis."""
        return local_factor(product(self.overlap.root, density, self.overlap.root), self._sites)

    def _anchored(self, index: int, density: Array) -> list[Request] | None:
        """For a determinant near the channel's anchor: C = D g (g^T D g)^(-1/2) for its g."""
        if not (anchor := self._anchors.get(index)):
            return None
        dual, norms = anchor.dual, np.sum(anchor.dual * anchor.orbitals, axis=0)
        projected = product(density, dual) / norms
        shares, turn = np.linalg.eigh(dual.T @ projected / norms[:, None])
        least = 1 - DRIFT if anchor.defect is None else 0.5
        if not np.all(np.abs(shares - 1) < 1 - least):
            return None
        orbitals = projected @ (turn / np.sqrt(shares)) @ turn.T
        return anchor.requests(orbitals) if _agree(density, orbitals @ orbitals.T, EXACT) else None

    def _parts(self, index: int, density: Array) -> list[tuple[float, Request]]:
        """For any other symmetric matrix. Until the fit is refined, a density is the new anchor."""
        if (rotation := self._as_rotation(index, density)) is not None:
            return rotation
        limits, lowdin = WIDE if self._refined else NARROW, self.overlap.root
        lowdin = product(lowdin, density, lowdin)
        local = local_factor(lowdin, self._sites)
        if _agree(lowdin, local @ local.T, EXACT):
            anchor = Anchor.of(local, self.overlap, self._sites, limits)
            self._anchors |= {} if self._refined else {index: anchor}
            return [(1.0, each) for each in anchor.requests(anchor.orbitals)]
        values, vectors = np.linalg.eigh(lowdin)
        return [
            (sign, each)
            for sign in (1.0, -1.0)
            for part in [(vectors * np.maximum(sign * values, 0)) @ vectors.T]
            for anchor in [
                Anchor.of(local_factor(part, self._sites), self.overlap, self._sites, limits)
            ]
            for each in anchor.requests(anchor.orbitals)
        ]

    def _as_rotation(self, index: int, change: Array) -> list[tuple[float, Request]] | None:
        """The change C Z^T + Z C^T of a determinant is half the difference of the squares of C + Z
        and C - Z. Z is not local, but its products with the local C need only the fit of C."""
        anchor = self._anchors.get(index)
        trace = abs(np.vdot(change, self.overlap.matrix))
        if not (anchor and anchor.groups and change.any()):
            return None
        norms = np.sqrt(np.sum(anchor.orbitals * anchor.dual, axis=0))
        own, dual = anchor.orbitals / norms, anchor.dual / norms
        other = change @ dual - own @ (dual.T @ change @ dual) / 2
        size = np.sqrt(np.vdot(other, self.overlap.matrix @ other))
        if trace > EXACT * size or not _agree(change, own @ other.T + other @ own.T, ROTATION):
            return None
        return [
            (sign * size / 2, Request((own + sign * other / size)[:, each.orbitals], each.atoms))
            for sign in (1, -1)
            for each in anchor.groups
        ]


def _agree(given: Array, made: Array, tolerance: float) -> bool:
    if given.shape != made.shape:
        return False
    return bool(np.linalg.norm(given - made) <= tolerance * np.linalg.norm(given))
