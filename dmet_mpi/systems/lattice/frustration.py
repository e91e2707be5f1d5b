"""Whether a collinear mean field on a frustrated lattice is unstable against turning its spins.

The test is Stoner's criterion for the transverse spin: the state is unstable if K chi(q) has an
eigenvalue above 1 at some wave vector q. Here chi is the susceptibility of the mean field's levels,
and K holds U on each orbital and Hund's J between those of a site.
"""

import itertools

import numpy as np
from scipy.sparse import csr_array

from dmet_mpi.common import Array
from dmet_mpi.mean_field.filling import Filled
from dmet_mpi.numerics.fermi import fermi_quotients
from dmet_mpi.systems.lattice.model import Model
from dmet_mpi.systems.lattice.scf import Bands

UNSTABLE = 1.001  # turning all spins together gives exactly 1
WAVE_VECTORS = 12  # along an axis, beside the shortest
AFFORDABLE = 3e10  # products for one wave vector, which take a few seconds


def frustration_warnings(model: Model, bands: Bands, levels: Filled) -> tuple[str, ...]:
    cells = levels.cells
    if not (model.cell.U > 0).any() or not _has_odd_loops(model):
        return ()
    advice = 'compare with mean_field.start = "spiral", which sets mean_field.method = "ghf"'
    if cells.n_cells * len(cells.cell) ** 4 > AFFORDABLE:
        return (
            f"the lattice is frustrated, and too large to test for non-collinear order; {advice}",
        )
    if (stoner := _largest_stoner_factor(bands, levels)) < UNSTABLE:
        return ()
    return (
        "the lattice is frustrated, and its collinear mean field is unstable against non-collinear "
        f"spins (the Stoner factor is {stoner:.3f}); {advice}",
    )


def _has_odd_loops(model: Model) -> bool:
    """Whether a walk of an odd number of hops can return to its site."""
    from scipy.sparse.csgraph import connected_components  # slow to import

    torus, bonds, sites = model.torus, model.cell.hoppings, model.orbital_sites
    starts = np.arange(0, len(sites), torus.width)
    ends, signs = bonds.ends(torus, starts, np.arange(len(bonds.value)))
    first, second = sites[starts[:, None] + bonds.first], sites[ends]
    is_hop = (signs != 0) & (first != second)
    # Each site has an even and an odd copy, and a hop joins the one to the other.
    rows, columns, n = 2 * first[is_hop], 2 * second[is_hop], 2 * len(model.neel)
    places = np.r_[rows, rows + 1], np.r_[columns + 1, columns]
    labels = connected_components(csr_array((np.ones(2 * len(rows)), places), (n, n)), False)[1]
    return bool((labels[::2] == labels[1::2]).any())


def _largest_stoner_factor(bands: Bands, levels: Filled) -> float:
    cells, interaction, beta = levels.cells, bands.interaction, bands.filler.beta or 1e7
    n, cell = len(cells.cell), cells.cell
    kernel = np.diag(interaction.U[cell])
    partners = np.arange(n)[:, None], cells.column[interaction.partners[cell]]
    np.add.at(kernel, partners, interaction.J[cell])
    # Measuring each spin from its own Fermi level allows for the field that holds N_alpha - N_beta.
    energies = levels.mo_energy - bands.filler.fermi_levels(levels)[:, None, None]
    up, down = (
        (cells.on_whole_grid(energies[spin]), cells.on_whole_grid(levels.orbitals[spin]))
        for spin in (0, -1)
    )
    # These shifts of k include zero, the shortest, and halves, thirds and quarters of the zone.
    shifts = (
        {1, *(round(length * k / WAVE_VECTORS) for k in range(WAVE_VECTORS))} if length > 1 else {0}
        for length in cells.grid
    )
    wanted = {tuple(np.mod(q, cells.grid)) for q in itertools.product(*shifts)}
    largest = 0.0
    for q in sorted(wanted)[:: 1 + int(len(wanted) * cells.n_cells * n**4 / AFFORDABLE)]:
        shifted = tuple(np.roll(each, q, range(len(q))) for each in down)
        response = _susceptibility(up, shifted, beta) / cells.n_cells
        largest = max(largest, np.linalg.eigvals(kernel @ response).real.max())
    return float(largest)


def _susceptibility(up: tuple[Array, ...], down: tuple[Array, ...], beta: float) -> Array:
    """chi_ij = sum_kab w_ab P_i,ab P*_j,ab, with P_i,ab = up_ia down*_ib.

    Each spin comes as its levels and its orbitals.
    """
    n = up[0].shape[-1]
    (e_up, e_down), (c_up, c_down) = (
        [each[part].reshape(-1, *[n] * (1 + part)) for each in (up, down)] for part in (0, 1)
    )
    total = np.zeros((n, n), c_up.dtype)
    for a in range(n):
        weights = fermi_quotients(e_up[:, a, None], e_down, beta)
        products = (c_up[:, :, a, None] * c_down.conj()).swapaxes(0, 1).reshape(n, -1)
        total += (products * weights.ravel()) @ products.conj().T
    return total
