"""The spin and the charge structure factor of a lattice:

    S(q) = 1/N sum_ij exp(i q (r_i - r_j)) <S_i . S_j>,   and the same of <(n_i - n)(n_j - n)>

The sum is over all pairs of sites, at their true positions r, and n is the mean on the sites that
have the same place in their cells. Within a fragment the correlations are the solver's. Between
fragments they are those of Wick's theorem for the correlated 1-RDM.
"""

from collections.abc import Sequence

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.numerics.spin import SpinSpace
from dmet_mpi.symmetry.translations import Translations
from dmet_mpi.systems.lattice.model import Model


def structure_factors(
    model: Model,
    spins: SpinSpace,
    cells: Translations,
    rdm1: Array,
    within: Sequence[tuple[Array, Array]],
) -> Array:
    """(2, ...), at q = (m_1 / L_1, m_2 / L_2, ...) in reciprocal vectors. With several sites in a
    cell, S(q) differs from one zone to the next, so each long axis then has two of them."""
    torus, cell, parts = model.torus, spins.spatial(cells.cell), 1 + spins.is_generalized
    column = cells.column[::parts] // parts
    filling, moments = spins.fillings_and_moments(rdm1[:, cells.cell])
    excess = filling[column].reshape(-1, torus.width)
    excess = (excess - excess.mean(axis=0)).ravel()
    spin, charge = _by_wick(spins, spins.spin_blocks(rdm1))
    spin += moments[column] @ moments.T / 4
    for fragment, correlations in within:
        orbitals, n = spins.spatial(fragment), len(fragment) // parts
        summed = correlations.reshape(2, n, parts, n, parts).sum(axis=(2, 4))
        spin[orbitals[:, None], column[orbitals]], charge[orbitals[:, None], column[orbitals]] = (
            summed
        )
    both = np.array([spin, charge + np.outer(excess, excess[cell])])
    sites, places = model.cell.sites, model.cell.positions @ np.linalg.pinv(model.cell.vectors)
    total = np.zeros((len(places), 2, *torus.shape, torus.width))  # by the site that it is from
    axes = tuple(range(1, 1 + len(torus.shape)))
    for orbital, values in zip(cell, np.moveaxis(both, 2, 0), strict=True):
        by_cell = values.reshape(total.shape[1:])
        total[sites[orbital % torus.width]] += np.roll(by_cell, -torus.positions[orbital], axes)
    zones = [1 + (len(places) > 1 and length > 1) for length in torus.shape]
    q = np.moveaxis(np.indices(np.multiply(zones, torus.shape).tolist()), 0, -1) / torus.shape
    phases = np.exp(-2j * np.pi * q @ places.T)
    found = sum(
        np.sum(np.tile(np.fft.fftn(each, axes=axes), (1, *zones, 1)) * phases[..., sites], axis=-1)
        * phases[..., site].conj()
        for site, each in enumerate(total)
    )
    return np.asarray(found).real * cells.n_cells / len(model.neel)


def _by_wick(spins: SpinSpace, blocks: Array) -> tuple[Array, Array]:
    """The connected correlations of two different orbitals, from their blocks (..., 2, 2)."""
    squares = np.abs(blocks) ** 2
    total = squares.sum(axis=(-1, -2))
    if spins.is_paired:
        transverse = blocks[..., 0, 0] * blocks[..., 1, 1] - blocks[..., 0, 1] * blocks[..., 1, 0]
        return transverse.real - total / 4, -(squares @ spins.charges) @ spins.charges
    return total / 4 - np.abs(np.einsum("...ss", blocks)) ** 2 / 2, -total
