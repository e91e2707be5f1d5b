"""A lattice's interaction, which joins each orbital to a few others.

What it sees of a one-body matrix M is a field (nspin, norb, z): M[partner, orbital] for the orbital
itself and its z - 1 partners, without the signs of antiperiodic edges. Translations keep fields.
"""

from collections.abc import Sequence

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.integrals.cluster import BLOCK
from dmet_mpi.numerics.spin import SpinSpace
from dmet_mpi.symmetry.translations import Translations
from dmet_mpi.systems.lattice.model import Bonds, Model

Pair = tuple[Array, Array]


class Interaction:
    def __init__(self, model: Model) -> None:
        torus, cell, bonds = model.torus, model.cell, model.cell.V.both_ways()
        self.torus = torus
        norb, (a, b) = len(torus.positions), np.nonzero(cell.J)
        hund = Bonds(a, b, np.zeros((len(a), len(torus.shape)), dtype=int), cell.J[a, b])
        counts = [np.bincount(each.first, minlength=torus.width) for each in (bonds, hund)]
        shape = norb, 1 + int(sum(counts).max())  # type: ignore[union-attr]
        self.partners = np.tile(np.arange(norb)[:, None], shape[1])
        self.signs, self.V, self.J = np.zeros((3, *shape))
        self.signs[:, 0], self.U = 1, np.tile(cell.U.astype(float), norb // torus.width)
        for orbital in range(torus.width):
            own, end = np.arange(orbital, norb, torus.width), 1
            for some, strength in ((bonds, self.V), (hund, self.J)):
                chosen = np.flatnonzero(some.first == orbital)
                slots = slice(end, end := end + len(chosen))
                self.partners[own, slots], self.signs[own, slots] = some.ends(torus, own, chosen)
                strength[own, slots] = some.value[chosen] * np.abs(self.signs[own, slots])
        # On a narrow torus a bond can return to its orbital, and n^2 = n + 2 n_up n_down.
        returns = self.partners == np.arange(norb)[:, None]
        self.onsite = np.sum(self.V * returns, axis=1) / 2
        self.U += 2 * self.onsite
        self.V[returns] = 0

    @property
    def collinear(self) -> "Interaction":
        """The interaction over the system's orbitals, which has the integrals."""
        return self

    def start(self, model: Model, spins: SpinSpace) -> Array:
        """The field of the density that the mean field starts from, with the model's order."""
        mean, order = np.array(model.nelec)[:, None] / len(self.U), model.start
        signs = np.array([1, 1 if order.in_charge else -1])
        wave = np.minimum(mean, 1 - mean) * np.outer(signs, order.pattern[model.orbital_sites])
        field = np.zeros((len(spins), *self.partners.shape), complex if model.is_complex else float)
        field[..., 0] = (mean + wave)[: len(spins)]
        return field

    def field(self, cells: Translations, matrices: Array) -> Array:
        cell = cells.cell
        own = matrices[:, self.partners[cell], np.arange(len(cell))[:, None]] * self.signs[cell]
        return own[:, cells.column]

    def stored(self, cells: Translations, field: Array) -> Array:
        """The matrices (nspin, norb, ncell) of a field."""
        cell = cells.cell
        matrices = np.zeros((len(field), len(self.partners), len(cell)), field.dtype)
        for slot, (rows, signs) in enumerate(
            zip(self.partners[cell].T, self.signs[cell].T, strict=True)
        ):
            matrices[:, rows, np.arange(len(cell))] += field[:, cell, slot] * signs
        return matrices

    def veff(self, density: Array) -> Array:
        """The field of the Coulomb and exchange potential, from that of a density."""
        total, filling = SpinSpace.of(density).total(density), density[..., 0]
        veff = self.J * (2 * total.real - density.conj()) - self.V * density
        neighbours = self.V * total[self.partners, 0] - self.J * filling[:, self.partners]
        veff[..., 0] = self.U * filling[::-1] + neighbours.sum(axis=-1)
        return veff

    def stored_veff(self, cells: Translations, density: Array) -> Array:
        """The same potential for a stored density; both are (nspin, norb, ncell)."""
        return self.stored(cells, self.veff(self.field(cells, density)))

    def integrals(
        self,
        bra: Pair,
        ket: Pair,
        with_u: bool,
        rows: Array | None = None,
        charges: Sequence[int] = (1,),
    ) -> Array:
        """(pq|rs) for orbitals (norb, any), which vanish outside `rows` if those are given.

        U acts only between opposite spins: for one spin its terms cancel, and can be left out.
        In a generalised spin space, each row of the orbitals is one for each of the `charges`.
        """
        shape = [orbitals.shape[1] for orbitals in (*bra, *ket)]
        result = np.zeros((shape[0] * shape[1], shape[2] * shape[3]), bra[0].dtype)
        rows = np.arange(len(self.U)) if rows is None else rows

        def products(pair: Pair, i: Array, j: Array) -> Array:
            left, right = (each.reshape(len(self.U), len(charges), -1) for each in pair)
            return ((left[i].conj().mT * charges) @ right[j]).reshape(len(i), -1)

        slots = np.flatnonzero(self.V.any(axis=0)), np.flatnonzero(self.J.any(axis=0))
        step = BLOCK // max(*result.shape, 1) + 1
        for i in np.split(rows, range(step, len(rows), step)) if result.size else ():
            terms = ([(self.U[i], i)] if with_u else []) + [
                (self.V[i, k], self.partners[i, k]) for k in slots[0]
            ]
            if terms:
                result += products(bra, i, i).T @ sum(
                    w[:, None] * products(ket, j, j) for w, j in terms
                )
            for weights, j in ((self.J[i, k], self.partners[i, k]) for k in slots[1]):
                both = products(ket, i, j) + products(ket, j, i)
                result += products(bra, i, j).T @ (weights[:, None] * both)
        return result.reshape(shape)
