"""The N_alpha - N_beta that a lattice takes on in its fields.

It is that of the lowest generalised mean field, in which the spins can cant. That state saturates
at the exact field in a Mott insulator, where a collinear one jumps to saturation far too early.
But its spins are classical. Quantum fluctuations about an antiferromagnetic moment m, of 0 to 1,
reduce the response to a field: at m = 1 to 0.41 of the classical one in a chain, and to 0.53 on the
square lattice. The factor 1 / (1 + m^2) joins that to free electrons and to saturation, at m = 0.
"""

import numpy as np

from dmet_mpi.systems.lattice.model import Model
from dmet_mpi.systems.lattice.search import candidates
from dmet_mpi.systems.lattice.search.candidates import Keys
from dmet_mpi.systems.lattice.search.trials import DENSE, Trials, bulk, is_affordable, screened


def spin_in_fields(model: Model, trials: Trials) -> int:
    fields, electrons = model.fields, sum(model.nelec)
    along = fields * model.neel
    if abs(fields.sum()) < 1e-12 and (along.min() >= 0 or along.max() <= 0):
        return model.nelec[0] - model.nelec[1]  # no field, or one that only pins the alternation
    model = model.with_spin(electrons % 2 * (-1 if fields.sum() < 0 else 1))
    orders: list[Keys] = [{"method": "ghf"}, *candidates.noncollinear_orders(model)]
    if (model.cell.U < 0).all() and electrons < 2 * len(model.orbital_sites):
        orders.append({"method": "uhf", "pairing": "s"})  # a field must first break the pairs
    sample, share = screened(model), 1.0
    has_seam = candidates.has_seam(model)
    if not is_affordable(model) or has_seam and len(model.orbital_sites) > DENSE:
        # The sites in a field respond as the bulk does to their mean.
        sample = bulk(sample, orders, float(fields[fields != 0].mean()))
        share = np.count_nonzero(fields) / len(sample.neel)
    if has_seam:  # so no wave vector gives the canted alternation
        orders.append({"method": "ghf", "moments": [[m, 0.0, 0.0] for m in sample.neel]})
    best = min((trials.run(sample, keys) for keys in orders), key=lambda each: each.free_energy)
    field = best.solution.filling.field[0]
    along, across = (field[::2, 0] - field[1::2, 1]).real, 2 * np.abs(field[::2, 1])
    spin = 0.0 if "pairing" in best.keys else share * np.sum(along / (1 + across**2))
    most = min(electrons, 2 * len(model.orbital_sites) - electrons)
    return int(np.clip(2 * round((electrons + spin) / 2) - electrons, -most, most))
