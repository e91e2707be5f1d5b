"""A quick test, in single precision, that no other state lies as low as a large FCI solution.

Random hops of one and of two electrons take the solution to a vector that has a part of every state
near it. A few Lanczos steps then bound the weight of those that are not higher in energy.
"""

from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.numerics.team import Team
from dmet_mpi.solvers.fci.davidson import Operator, deflated, norm, overlaps, pieces
from dmet_mpi.solvers.fci.space import CiSpace

ABSENT = 1e-7  # a state that one hop reaches has a weight near 1e-2, and with two hops near 1e-4
MARGIN = 1e-3  # of the energy scale: above the error of single precision and of a loose solution
HOPPING = 1e3  # in units of the energy scale, so that the interaction beside it does not count
STEPS = 200


def is_isolated(
    space: CiSpace, h1: Array, state: Array, energy: float, scale: float, progress: Progress
) -> bool:
    """False leaves the question open."""
    state, team = state.astype(np.float32), space.team
    deflate = partial(deflated, state, team)
    random = np.random.default_rng(0).normal(size=(2, *h1.shape[1:]))
    hop = space.hamiltonian.product(HOPPING * scale * random, False, np.float32)
    start = deflate(hop(state))
    start /= norm(start, team)
    twice = deflate(hop(start))
    start += twice / norm(twice, team)
    del twice, hop
    product = space.hamiltonian.product(h1, False, np.float32)
    bounds = weight_bounds(lambda v: deflate(product(v)), start, energy + MARGIN * scale, team)
    for step, bound in enumerate(islice(bounds, STEPS)):
        progress(f"FCI search for a second state, step {step + 1}")
        if bound < ABSENT:
            return True
    return False


def weight_bounds(apply: Operator, vector: Array, energy: float, team: Team) -> Iterator[float]:
    """Falling bounds 1 / sum_k p_k(energy)^2, with p_k the polynomial of the k-th Lanczos vector.

    They end if there is a state below `energy`: the signs of the p_k then cease to alternate. No
    state has to converge, so a dense spectrum above costs nothing. `vector` is overwritten.
    """
    vector /= norm(vector, team)
    earlier, coupling, values, total = np.zeros_like(vector), 0.0, (0.0, 1.0), 1.0
    while True:
        image = apply(vector)
        level = float(overlaps(vector, image, team))
        for p in pieces(image):
            image[p] -= level * vector[p] + coupling * earlier[p]
        if (value := (level - energy) * values[1] - coupling * values[0]) <= 0:
            return
        if not (coupling := norm(image, team)):
            yield 0.0
            return
        image /= coupling
        earlier, vector, values = vector, image, (values[1], value / coupling)
        total += values[1] ** 2
        yield 1 / total
