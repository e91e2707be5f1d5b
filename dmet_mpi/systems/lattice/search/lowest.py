"""The default mean field of a lattice in two or three dimensions: the lowest of its orders."""

import numpy as np

from dmet_mpi.systems.lattice.model import Model
from dmet_mpi.systems.lattice.search import candidates
from dmet_mpi.systems.lattice.search.candidates import Keys
from dmet_mpi.systems.lattice.search.trials import Trial, Trials, bulk, is_affordable, screened

# Both are free energies for each orbital, over the hopping.
SAME_STATE = 1e-7  # starts that end this close have found one state
LITTLE = 5e-3  # about the error of DMET itself


def is_chain(model: Model) -> bool:
    """Whether the hoppings lead along one direction at most. Those of a ladder do not."""
    shifts = model.cell.hoppings.shift * np.greater(model.torus.shape, 1)
    return not shifts.size or np.linalg.matrix_rank(shifts) < 2


def competing_orders(model: Model, may_turn: bool) -> tuple[Keys, list[Keys]]:
    """The state without order, and the ordered ones. Those `may_turn` to be non-collinear."""
    plain: Keys = {"method": "rhf"}
    if model.cell.spin_terms:
        plain = {"method": "ghf" if may_turn else "uhf", "start": "paramagnetic"}
    elif model.nelec[0] != model.nelec[1] or model.fields.any():
        alternates = candidates.affords_alternation(model)
        plain = {"method": "uhf", "start": None if alternates else "paramagnetic"}
    orders = candidates.charge_orders(model, plain["method"])
    if not (model.cell.U > 0).any():
        return plain, orders
    if plain["method"] == "ghf":
        return plain, candidates.spinor_orders(model) + orders
    turned = candidates.noncollinear_orders(model) if may_turn else []
    return plain, candidates.collinear_orders(model) + orders + turned


def lowest_order(model: Model, trials: Trials, may_turn: bool) -> Keys:
    """The keys of [mean_field] that give it.

    An order is lower than the state without one wherever it splits a finite lattice's degenerate
    shell, however weak the interaction is. So one that gains little must be lower in the bulk
    too. On a doped lattice, the orders are compared with the screened interaction. So they are in
    partly filled shells, which stay a metal unless an order gains more than a little.
    """
    plain, orders = competing_orders(model, may_turn)
    if not orders:
        return plain
    is_bare, model = not model.has_mobile_electrons, screened(model)
    large = bulk(model, orders, 0.0 if np.ptp(model.fields) else model.fields[0])
    is_of_shells = not is_bare and not model.is_doped
    sample = model if is_affordable(model) and not is_of_shells else large
    best, gain = _lowest(sample, trials, plain, orders)
    if gain < LITTLE and is_of_shells:
        return plain
    if best.keys is not plain and gain < LITTLE and sample is model and model.pinning is None:
        gain = _lowest(large, trials, plain, [best.keys])[1]
    if not gain:
        return plain
    # An order that the input did not ask for must not end the run by converging slowly.
    is_sure = is_bare and sample is model and best.solution.converged
    return best.keys if is_sure else best.keys | {"allow_unconverged": True}


def _lowest(model: Model, trials: Trials, plain: Keys, orders: list[Keys]) -> tuple[Trial, float]:
    """The first of the lowest, and its gain on the `plain` state, in the unit of `LITTLE`."""
    first = best = trials.run(model, plain)
    scale = model.hopping_unit * len(model.orbital_sites)
    for trial in (trials.run(model, keys) for keys in orders):
        if trial.free_energy < best.free_energy - SAME_STATE * scale:
            best = trial
    return best, (first.free_energy - best.free_energy) / scale
