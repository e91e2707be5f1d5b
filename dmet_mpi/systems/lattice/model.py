"""A lattice model as numbers.

H = sum_bonds t (c+_i c_j + h.c.) + sum_i e_i n_i + sum_i U_i n_i,up n_i,down + sum_bonds V n_i n_j
    + Hund's terms, with (ij|ij) = (ij|ji) = J for two orbitals of a site.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.numerics.spin import NONCOLLINEAR, PAIRED, SpinSpace
from dmet_mpi.symmetry.torus import Torus

CORRELATED = 0.6  # of the largest |U|; an orbital with less, such as a ligand's, gets no pairs


@dataclass(frozen=True)
class Bonds:
    """Each joins orbital `first` of any cell to orbital `second` of the cell `shift` further.

    A hopping is `value` c+_second c_first, plus its Hermitian conjugate.
    """

    first: Array
    second: Array
    shift: Array  # (nbond, naxis)
    value: Array

    @classmethod
    def of(cls, rows: list[tuple[int, int, tuple[int, ...], Any]], naxis: int) -> "Bonds":
        first, second, shift, value = ([row[k] for row in rows if row[3]] for k in range(4))
        shifts = np.array(shift, dtype=int).reshape(-1, naxis)
        ends = np.array(first, dtype=int), np.array(second, dtype=int)
        return cls(*ends, shifts, _real_if_possible(np.array(value, dtype=complex)))

    def twisted(self, angles: Array) -> "Bonds":
        """With the Peierls phase exp(i angles . shift)."""
        return replace(self, value=_real_if_possible(self.value * np.exp(1j * self.shift @ angles)))

    @classmethod
    def combined(cls, parts: "Sequence[Bonds]", weights: Array) -> "Bonds":
        """The sum of some sets of bonds, each with its weight."""
        rows = [
            (*bond, weight * value)
            for each, weight in zip(parts, weights.round(14), strict=True)
            for *bond, value in zip(*vars(each).values(), strict=True)
        ]
        return cls.of(rows, parts[0].shift.shape[1])

    def both_ways(self) -> "Bonds":
        pairs = (self.first, self.second), (self.second, self.first), (self.shift, -self.shift)
        first, second, shift = (np.concatenate(pair) for pair in pairs)
        return Bonds(first, second, shift, np.concatenate([self.value, self.value.conj()]))

    def ends(self, torus: Torus, orbitals: Array, chosen: Array) -> tuple[Array, Array]:
        """Where the `chosen` bonds lead from `orbitals`, with their signs, as (orbital, bond)."""
        sources = (orbitals - orbitals % torus.width)[:, None] + self.second[chosen]
        return torus.move(sources, self.shift[chosen])


def _real_if_possible(values: Array) -> Array:
    return values if (np.abs(values.imag) > 1e-14 * np.abs(values)).any() else values.real.copy()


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
    # The hoppings that are multiplied by Pauli's matrices x, y and z; or none.
    spin_terms: tuple[Bonds, ...] = ()

    @property
    def all_hoppings(self) -> tuple[Bonds, ...]:
        return self.hoppings, *self.spin_terms

    @property
    def flips_spins(self) -> bool:
        return any(each.value.size for each in self.spin_terms[:2])

    @property
    def is_complex(self) -> bool:
        """Pauli's matrix y is imaginary."""
        terms = zip(self.all_hoppings, (1, 1, 1j, 1), strict=False)
        return any(np.iscomplexobj(_real_if_possible(x.value * unit)) for x, unit in terms)

    @property
    def is_correlated(self) -> Array:
        return np.abs(self.U) >= CORRELATED * np.abs(self.U).max()


@dataclass(frozen=True)
class Order:
    """A pattern over all sites, of -1 to 1, in the spin or else in the charge."""

    pattern: Array
    in_charge: bool = False
    directions: Array | None = None  # (site, 3): unit vectors of the spins, unless all are along z


@dataclass(frozen=True)
class Pairing:
    """The seed of a superconducting run."""

    symmetry: str  # "d" or "s"
    seed: float  # the pairing potential on a bond or a site
    is_singlet: bool  # whether the two spins stay alike, so that there is no magnetism


@dataclass(frozen=True)
class Model:
    torus: Torus
    cell: Cell
    nelec: tuple[int, int]
    neel: Array  # (site,): alternating as far as the lattice allows
    start: Order
    pinning: Array | None  # (2, site): a potential for each spin
    description: str
    hubbard_terms: tuple[float, ...] = ()  # U, t and t', by which the first release knew a lattice
    is_noncollinear: bool = False
    pairing: Pairing | None = None
    # Its columns are the model's spin axes in those of the input, if a field has turned them.
    frame: Array | None = None
    has_flux: bool = False  # whether the hoppings have phases besides those of a twist

    def with_spin(self, spin: int) -> "Model":
        """With this N_alpha - N_beta."""
        electrons = sum(self.nelec)
        return replace(self, nelec=((electrons + spin) // 2, (electrons - spin) // 2))

    @property
    def fields(self) -> Array:
        """(site,): the h of the term -h S_z."""
        return 0 * self.neel if self.pinning is None else self.pinning[1] - self.pinning[0]

    @property
    def is_doped(self) -> bool:
        """Whether the correlated sites cannot all hold the same whole number of electrons."""
        n_sites = len(set(self.cell.sites[self.cell.is_correlated])) * np.prod(self.torus.shape)
        return bool(self.cell.U.any() and sum(self.nelec) % n_sites)

    @property
    def has_mobile_electrons(self) -> bool:
        """Whether electrons can move without paying U, or by changing their orbital: the lattice
        is doped, or is made of shells that are not half filled."""
        is_of_shells = self.cell.is_correlated.all() and len(self.neel) < len(self.orbital_sites)
        return self.is_doped or bool(is_of_shells and sum(self.nelec) != len(self.orbital_sites))

    @property
    def generalized(self) -> SpinSpace | None:
        """The spin space, unless it is collinear."""
        return PAIRED if self.pairing else NONCOLLINEAR if self.is_noncollinear else None

    @property
    def is_complex(self) -> bool:
        """Spins that lie in the x-z plane are real."""
        directions = self.start.directions
        is_spatial = directions is not None and directions[:, 1].any()
        return bool(is_spatial or self.cell.is_complex)

    @property
    def hopping_unit(self) -> float:
        largest = (np.abs(each.value).max(initial=0) for each in self.cell.all_hoppings)
        return float(next(filter(None, largest), 1.0))

    @property
    def is_folded(self) -> Array:
        """For each axis, whether a hopping reaches halfway round it, so that the lattice's matrices
        do not tell it from a shorter one."""
        reach = np.abs(np.vstack([x.shift for x in self.cell.all_hoppings])).max(axis=0, initial=0)
        return (2 * reach >= self.torus.shape) & np.not_equal(self.torus.boundary, "open")

    @property
    def may_be_topological(self) -> bool:
        """Whether it is a plane without edges or pairs, has phases, and can fill whole bands.
        It must also be large enough to tell its hoppings apart."""
        edges = [b for n, b in zip(self.torus.shape, self.torus.boundary, strict=True) if n > 2]
        is_plane = len(edges) == np.count_nonzero(np.greater(self.torus.shape, 1)) == 2
        is_chiral = self.is_complex and not self.cell.is_complex  # by its spins
        has_phases = self.has_flux or bool(self.cell.spin_terms) or is_chiral
        fills_bands = 12 * sum(self.nelec) % np.prod(self.torus.shape) == 0  # of up to 12 cells
        is_plane &= not (self.is_folded & np.greater(self.torus.shape, 1)).any()
        return is_plane and "open" not in edges and has_phases and fills_bands and not self.pairing

    @property
    def orbital_sites(self) -> Array:
        cells = np.arange(np.prod(self.torus.shape))
        return (cells[:, None] * len(self.cell.positions) + self.cell.sites).ravel()

    @property
    def is_on_site(self) -> bool:
        return not (self.cell.V.value.size or self.cell.J.any())
