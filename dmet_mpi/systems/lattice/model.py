"""A lattice model as numbers.

H = sum_bonds t (c+_i c_j + h.c.) + sum_i e_i n_i + sum_i U_i n_i,up n_i,down + sum_bonds V n_i n_j
    + Hund's terms, with (ij|ij) = (ij|ji) = J for two orbitals of a site.
"""

from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.symmetry.torus import Torus


@dataclass(frozen=True)
class Bonds:
    """Each joins orbital `first` of any cell to orbital `second` of the cell `shift` further."""

    first: Array
    second: Array
    shift: Array  # (nbond, naxis)
    value: Array

    @classmethod
    def of(cls, rows: list[tuple[int, int, tuple[int, ...], float]], naxis: int) -> "Bonds":
        first, second, shift, value = ([row[k] for row in rows if row[3]] for k in range(4))
        shifts = np.array(shift, dtype=int).reshape(-1, naxis)
        return cls(
            np.array(first, dtype=int),
            np.array(second, dtype=int),
            shifts,
            np.array(value, dtype=float),
        )

    def both_ways(self) -> "Bonds":
        pairs = (self.first, self.second), (self.second, self.first), (self.shift, -self.shift)
        first, second, shift = (np.concatenate(pair) for pair in pairs)
        return Bonds(first, second, shift, np.tile(self.value, 2))

    def ends(self, torus: Torus, orbitals: Array, chosen: Array) -> tuple[Array, Array]:
        """Where the `chosen` bonds lead from `orbitals`, with their signs, as (orbital, bond)."""
        sources = (orbitals - orbitals % torus.width)[:, None] + self.second[chosen]
        return torus.move(sources, self.shift[chosen])


@dataclass(frozen=True)
class Cell:
    """Arrays are by orbital unless they say otherwise, and bonds are given once."""

    sites: Array  # rising from 0
    onsite: Array
    U: Array
    hoppings: Bonds
    V: Bonds  # also between the orbitals of a site
    J: Array  # (width, width)
    vectors: Array  # (naxis, any): for plots, as are the positions
    positions: Array  # (site, any)


@dataclass(frozen=True)
class Order:
    """A pattern over all sites, of -1 to 1, in the spin or else in the charge."""

    pattern: Array
    in_charge: bool = False


@dataclass(frozen=True)
class Model:
    torus: Torus
    cell: Cell
    nelec: tuple[int, int]
    neel: Array  # (site,): alternating as far as the lattice allows
    start: Order
    pinning: Array | None  # (2, site): a potential for each spin
    description: str
    identity: str | None = None  # what the first release hashed, for its Hubbard lattices

    @property
    def orbital_sites(self) -> Array:
        cells = np.arange(np.prod(self.torus.shape))
        return (cells[:, None] * len(self.cell.positions) + self.cell.sites).ravel()

    @property
    def is_on_site(self) -> bool:
        return not (self.cell.V.value.size or self.cell.J.any())
