"""A lattice's interaction in a generalised spin space.

It has the spatial integrals of the collinear one, and acts on the charge q_a a+a + q_b b+b. Under
pairing, where q_b = -1, what the filled band of b's vacuum contributes is part of the one-body
matrix. A field is (1, 2 norb, 2 z), with both fermions of each orbital and of each partner.
"""

from dataclasses import replace

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.numerics.spin import UNRESTRICTED, SpinSpace
from dmet_mpi.numerics.tensors import adjoint
from dmet_mpi.systems.lattice.interaction import Interaction
from dmet_mpi.systems.lattice.model import Model

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


class SpinorInteraction(Interaction):
    def __init__(self, model: Model, spins: SpinSpace) -> None:
        self._collinear = collinear = Interaction(model)
        self.spins, self.charges = spins, np.array(spins.charges)
        self.torus = replace(model.torus, width=2 * model.torus.width)
        self.U, self.V, self.J = collinear.U, collinear.V, collinear.J
        both = 2 * collinear.partners[:, :, None] + np.arange(2)
        self.partners = both.reshape(len(both), -1).repeat(2, axis=0)
        self.signs = collinear.signs.repeat(2, axis=0).repeat(2, axis=1)

    @property
    def collinear(self) -> Interaction:
        return self._collinear

    def start(self, model: Model, spins: SpinSpace) -> Array:
        field = self.collinear.start(model, UNRESTRICTED)
        if (directions := model.start.directions) is None:
            return self.from_collinear(field)
        blocks, (up, down) = self._blocks(self.from_collinear(field)), field[..., 0, None, None]
        along = np.tensordot(directions[model.orbital_sites], PAULI, 1)
        along = along if model.is_complex else along.real
        blocks[:, 0] = (up + down) / 2 * np.eye(2) + (up - down) / 2 * along
        return self._field(blocks)

    def from_collinear(self, field: Array) -> Array:
        """The field of the same density, from one with one or two channels."""
        blocks = np.zeros((*field.shape[1:], 2, 2), field.dtype)
        blocks[..., 0, 0], blocks[..., 1, 1] = field[0], field[-1]
        if self.spins.is_paired:
            blocks[..., 1, 1] = (np.arange(field.shape[2]) == 0) - field[-1].conj()
        return self._field(blocks)

    def with_pairs(self, field: Array, amplitudes: Array) -> Array:
        """The field with this <b+ a> on each orbital."""
        blocks = self._blocks(field).copy()
        blocks[:, 0, 0, 1] = blocks[:, 0, 1, 0] = amplitudes
        return self._field(blocks)

    def veff(self, density: Array) -> Array:
        blocks, partners, q = self._blocks(density), self.collinear.partners, self.charges
        own, charge = blocks[:, 0], np.einsum("izss,s->iz", blocks, q).real
        direct = 2 * self.J * charge
        direct[:, 0] = self.U * charge[:, 0] + np.sum(self.V * charge[partners, 0], axis=1)
        V, J = self.V[..., None, None], self.J[..., None, None]
        exchange = V * blocks + J * adjoint(blocks)
        exchange[:, 0] = self.U[:, None, None] * own + np.sum(J * own[partners], axis=1)
        return self._field(direct[..., None, None] * np.diag(q) - np.outer(q, q) * exchange)

    def _blocks(self, field: Array) -> Array:
        """(orbital, slot, the partner's fermion, the orbital's fermion)."""
        return field.reshape(len(self.U), 2, -1, 2).transpose(0, 2, 3, 1)

    def _field(self, blocks: Array) -> Array:
        return blocks.transpose(0, 3, 1, 2).reshape(1, *self.partners.shape)
