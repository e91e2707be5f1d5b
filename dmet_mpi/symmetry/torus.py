"""A block of equal cells with its boundaries, and its groups of translations.

Orbitals are numbered cell by cell, and cells in C order.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.symmetry.shift_groups import cyclic_factors, flat_indices, maximal_subgroup
from dmet_mpi.symmetry.translations import Translations

SAME_FIELD = 1e-9  # a hundred times the mean field's tolerance

Shift = tuple[int, ...]


@dataclass(frozen=True)
class Torus:
    shape: tuple[int, ...]
    boundary: tuple[str, ...]
    width: int = 1  # orbitals in a cell

    @cached_property
    def positions(self) -> Array:
        """(norb, naxis): the cell of each orbital."""
        return np.indices(self.shape).reshape(len(self.shape), -1).T.repeat(self.width, axis=0)

    def move(self, sites: Array, shift: Array | Shift) -> tuple[Array, Array]:
        """Where `shift` takes `sites`, and the sign gained: 0 for a site that leaves the lattice.

        `shift` is (..., naxis) and broadcasts against `sites`.
        """
        crossings, inside = np.divmod(self.positions[sites] + shift, self.shape)
        factor = np.array(
            [{"periodic": 1, "antiperiodic": -1, "open": 0}[b] for b in self.boundary]
        )
        signs = np.prod(factor ** np.abs(crossings), axis=-1).astype(float)
        return flat_indices(inside, self.shape) * self.width + sites % self.width, signs

    def translations(self, fields: Array, fragments: Sequence[Array] | None) -> Translations:
        """The translations that keep `fields` (..., nsite) and map fragments onto others. Without
        `fragments`, each site is one."""
        sites = np.arange(len(self.positions))
        members = sites if fragments is None else np.concatenate(fragments)
        sizes = np.ones_like(sites) if fragments is None else np.array(list(map(len, fragments)))
        owner, first = np.empty_like(sites), np.empty_like(sites)
        owner[members] = np.repeat(np.arange(len(sizes)), sizes)
        first[members] = np.repeat(members[sizes.cumsum() - sizes], sizes)

        def is_symmetry(shift: Array) -> bool:
            image = self.move(sites, shift)[0]
            return np.array_equal(owner[image], owner[image[first]]) and np.allclose(
                fields[..., image], fields, rtol=0, atol=SAME_FIELD
            )

        steps = np.eye(len(self.shape), dtype=int)
        outline = [sizes[owner], *(owner[self.move(sites, step)[0]] == owner for step in steps)]
        likely = self._nearly_keeps(np.vstack([*fields.reshape(-1, len(sites)), *outline]))
        alike = (sites - first) % self.width == 0
        within = flat_indices((self.positions - self.positions[first])[alike], self.shape)
        group = maximal_subgroup(self.shape, likely, is_symmetry, within)
        generators, orders = cyclic_factors(self.shape, group)
        if not orders:
            return Translations.identity(len(sites))
        shifts = np.tensordot(np.indices(orders), generators, axes=(0, 0))[..., None, :]
        cell, covered = [], np.zeros(len(sites), dtype=bool)
        for start, size in zip((sizes.cumsum() - sizes).tolist(), sizes.tolist(), strict=True):
            if not covered[members[start]]:
                cell.append(members[start : start + size])
                covered[self.move(cell[-1], shifts)[0]] = True
        round_trips = self.move(sites[:1], generators * np.array(orders)[:, None])[1]
        return Translations(*self.move(np.concatenate(cell), shifts), (round_trips < 0).astype(int))

    def _nearly_keeps(self, fields: Array) -> Array:
        """For every shift at once, by the autocorrelation of `fields` (any, nsite)."""
        fields = fields.reshape(len(fields), -1, self.width).mT
        fields = (fields - fields.mean(axis=2, keepdims=True)).reshape(-1, *self.shape)
        power = np.sum(np.abs(np.fft.fftn(fields, axes=range(1, fields.ndim))) ** 2, axis=0)
        overlaps = np.fft.ifftn(power).real.ravel()
        closed = ~self.positions[:: self.width, np.equal(self.boundary, "open")].any(axis=1)
        return closed & (overlaps > (1 - 1e-12) * overlaps[0] - 1e-10)
