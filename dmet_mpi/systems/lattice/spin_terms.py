"""The one-body terms that depend on the spin: spin-orbit coupling, and a uniform field."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.systems.lattice.model import Bonds, Cell, Model
from dmet_mpi.systems.lattice.named import NAMED, Bond, neighbours
from dmet_mpi.systems.lattice.spinor_interaction import PAULI


def pauli_parts(matrices: Array) -> Array:
    """The four numbers (4, ...) with which matrices (..., 2, 2) are a + b . sigma."""
    return np.einsum("xts,...st->x...", np.concatenate([[np.eye(2)], PAULI]), matrices) / 2


def with_spin_terms(cell: Cell, terms: list[list[Bond]]) -> Cell:
    """With these hoppings along x, y and z."""
    bonds = tuple(Bonds.of(each, cell.hoppings.shift.shape[1]) for each in terms)
    return replace(cell, spin_terms=bonds) if any(each.value.size for each in bonds) else cell


def kane_mele(shape: tuple[int, ...], strength: float) -> list[list[Bond]]:
    """i lambda nu sigma_z between next neighbours of the honeycomb lattice, where nu is 1 if the
    electron turns left on its way, and -1 if it turns right (Kane and Mele, PRL 95, 146802)."""
    vectors, sites = (np.array(x) for x in (NAMED["honeycomb"].vectors, NAMED["honeycomb"].sites))
    nearest = Bonds.of(neighbours("honeycomb", shape, 1, 1.0), 2).both_ways()
    steps = (sites[nearest.second] + nearest.shift - sites[nearest.first]) @ vectors
    bonds: list[Bond] = []
    for site, _, shift, _ in neighbours("honeycomb", shape, 2, 1.0):
        whole, own = np.array(shift) @ vectors, steps[nearest.first == site]
        first = own[np.argmax(own @ whole)]
        bonds.append((site, site, shift, 1j * strength * np.sign(np.linalg.det([first, whole]))))
    return [[], [], bonds]


def in_field(model: Model, field: float | list[float] | None) -> Model:
    """With the term -field . S on every site. The model's z axis is turned to lie along it, so that
    a collinear mean field and all solvers can take any direction."""
    if not np.any(field):
        return model
    x, y, size = np.array(field if isinstance(field, list) else [0, 0, field])
    if x or y:
        if model.fields.any():
            raise InputError("system.field: must lie along z, as the fields of system.pinning do")
        turn = Rotation.align_vectors([[x, y, size]], [[0, 0, 1]])[0]
        frame, size, terms = turn.as_matrix(), np.linalg.norm([x, y, size]), model.cell.spin_terms
        terms = tuple(Bonds.combined(terms, axis) for axis in frame.T) if terms else ()
        model = replace(model, cell=replace(model.cell, spin_terms=terms), frame=frame)
    potential = np.outer([-0.5, 0.5], np.full(len(model.neel), size))
    pinning = potential if model.pinning is None else model.pinning + potential
    return replace(model, pinning=pinning, description=f"{model.description}, field {size:g}")
