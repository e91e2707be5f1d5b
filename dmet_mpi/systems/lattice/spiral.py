"""A planar spiral as the start of a non-collinear mean field."""

import numpy as np

from dmet_mpi.errors import InputError
from dmet_mpi.systems.lattice.model import Model, Order
from dmet_mpi.systems.lattice.superexchange import Superexchange

# The 120-degree states. That of the kagome lattice repeats in every cell.
USUAL = {"triangular": [1 / 3, 2 / 3], "kagome": [0.0, 0.0]}
TYPED = 1e-3  # how far a component may be from the lattice's mesh, as 0.333 is from a third


def spiral(model: Model, wave_vector: list[float] | None, name: str | None) -> Order:
    """The spins lie in the x-z plane, and turn by 2 pi Q . R from the first cell to the cell R.

    The angles of a cell's sites are the phases of the lowest mode of the superexchange at Q.
    """
    torus = model.torus
    if not (given := wave_vector or USUAL.get(name or "")):
        raise InputError(
            'mean_field.wave_vector: is missing, and start = "spiral" needs it on this lattice; '
            'give it in reciprocal vectors, as in ["1/3", "2/3"]'
        )
    if len(given) != len(torus.shape):
        raise InputError(f"mean_field.wave_vector: needs {len(torus.shape)} components")
    on_mesh = np.round(np.multiply(given, torus.shape)) / torus.shape
    vector = np.where(np.equal(torus.boundary, "open"), given, on_mesh)
    if np.abs(vector - given).max() > TYPED:
        raise InputError(
            f"mean_field.wave_vector: a spiral of {np.round(given, 4).tolist()} does not close on "
            f"the lattice {list(torus.shape)}; each component times its length must be whole"
        )
    turns = np.exp(2j * np.pi * torus.positions[:: torus.width] @ vector)
    spins = np.outer(turns, Superexchange.of(model).planar(vector)).ravel()
    directions = np.column_stack([spins.imag, 0 * spins.real, spins.real])
    return Order(np.abs(spins).round(), directions=directions)
