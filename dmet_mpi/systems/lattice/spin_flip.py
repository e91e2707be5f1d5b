"""A shift, mirror or inversion of a lattice that keeps it if the two spins are exchanged too."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from dmet_mpi.common import Array
from dmet_mpi.mean_field.base import MeanField
from dmet_mpi.numerics.spin import UNRESTRICTED
from dmet_mpi.systems.lattice.interaction import Interaction
from dmet_mpi.systems.lattice.model import Model

SAME = 1e-9  # a hundred times the mean field's tolerance
MOST_SHIFTS = 64  # a magnetic cell is seldom larger, and an open lattice need not try all


def spin_flip(
    model: Model, interaction: Interaction, mean_field: MeanField, owners: Array
) -> csr_array | None:
    """A signed permutation (norb, norb) that maps fragments, whose index each orbital has in
    `owners`, onto fragments."""
    if mean_field.spins != UNRESTRICTED or model.nelec[0] != model.nelec[1]:
        return None
    cells, order = mean_field.translations, np.arange(len(owners))
    filling = cells.diagonal(mean_field.density)
    first = np.unique(owners, return_index=True)[1][owners]
    hcore = np.broadcast_to(mean_field.hcore, mean_field.fock.shape)
    for images, signs in _operations(model, cells.cell):
        whole = np.array_equal(owners[images], owners[images[first]])
        if not whole or np.abs(filling[::-1, images] - filling).max() > SAME or not signs.all():
            continue
        matrix = csr_array((signs, (images, order)), shape=(len(order),) * 2)
        kept = (
            cells.flip_error(matrix, each) < SAME * (1 + np.abs(each).max())
            for each in (hcore, mean_field.fock)
        )
        if all(kept) and _keeps(interaction, abs(matrix)):
            return matrix
    return None


def _operations(model: Model, cell: Array) -> Iterator[tuple[Array, Array]]:
    """Where each takes the orbitals, and with which signs. Plain shifts come first."""
    torus, sites = model.torus, model.cell.sites
    order, last = np.arange(len(torus.positions)), np.array(torus.shape) - 1
    shifts = np.unique(torus.positions[cell], axis=0)[:MOST_SHIFTS]
    turned = np.argsort(-sites, kind="stable")  # as inversion does to the honeycomb's two sites
    for mirrored in itertools.product((False, True), repeat=len(last)):
        there = torus.move(order, np.where(mirrored, last - 2 * torus.positions, 0))[0]
        for inside in (np.arange(torus.width), turned)[: 1 + bool(sites.any())]:
            start = there - there % torus.width + inside[order % torus.width]
            yield from (torus.move(start, shift) for shift in shifts)


def _keeps(interaction: Interaction, permutation: csr_array) -> bool:
    rows = np.indices(interaction.partners.shape)[0].ravel()
    for strength in (interaction.V, interaction.J):
        matrix = csr_array(
            (strength.ravel(), (rows, interaction.partners.ravel())), permutation.shape
        )
        if abs(permutation @ matrix - matrix @ permutation).max() > SAME:
            return False
    return bool(np.allclose(permutation @ interaction.U, interaction.U, rtol=0, atol=SAME))
