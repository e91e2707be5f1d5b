"""The N_alpha - N_beta that a lattice takes on in its fields.

It is that of the lowest generalised mean field, in which the spins can cant. That state saturates
at the exact field in a Mott insulator, where a collinear one jumps to saturation far too early.
"""

from dataclasses import replace

import numpy as np

from dmet_mpi.systems.lattice.model import Model
from dmet_mpi.systems.lattice.search import candidates
from dmet_mpi.systems.lattice.search.candidates import Keys
from dmet_mpi.systems.lattice.search.trials import Trials, bulk, is_affordable


def spin_in_fields(model: Model, trials: Trials) -> int:
    fields, electrons = model.fields, sum(model.nelec)
    along = fields * model.neel
    if abs(fields.sum()) < 1e-12 and (along.min() >= 0 or along.max() <= 0):
        return model.nelec[0] - model.nelec[1]  # no field, or one that only pins the alternation
    model = model.with_spin(electrons % 2 * (-1 if fields.sum() < 0 else 1))
    orders: list[Keys] = [{"method": "ghf"}, *candidates.noncollinear_orders(model)]
    if (model.cell.U < 0).all() and electrons < 2 * len(model.orbital_sites):
        orders.append({"method": "uhf", "pairing": "s"})  # a field must first break the pairs
    sample, share = _screened(model) if model.is_doped else model, 1.0
    if not is_affordable(model):  # the sites in a field respond as the bulk does to their mean
        sample = bulk(sample, orders, float(fields[fields != 0].mean()))
        share = np.count_nonzero(fields) / len(sample.neel)
    best = min((trials.run(sample, keys) for keys in orders), key=lambda each: each.free_energy)
    field = best.solution.filling.field[0].real
    spin = 0.0 if "pairing" in best.keys else share * np.sum(field[::2, 0] - field[1::2, 1])
    most = min(electrons, 2 * len(model.orbital_sites) - electrons)
    return int(np.clip(2 * round((electrons + spin) / 2) - electrons, -most, most))


def _screened(model: Model) -> Model:
    """With Kanamori's U / (1 + U / W) for a band of width W (Prog. Theor. Phys. 30, 275).

    With the bare U, Hartree-Fock makes a ferromagnet of a doped lattice in the weakest field.
    """
    cell, bonds = model.cell, model.cell.hoppings.both_ways()
    width = 2 * np.bincount(bonds.first, np.abs(bonds.value), 1).max()
    factor = width / (width + max(cell.U.max(), 0)) if width else 1.0
    V = replace(cell.V, value=factor * cell.V.value)
    return replace(model, cell=replace(cell, U=factor * cell.U, V=V, J=factor * cell.J))
