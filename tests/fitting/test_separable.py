"""The separable sum against its definition, the product of J's own columns."""

import numpy as np
import pytest

from dmet_mpi.fitting.problem import Blocks, Problem
from dmet_mpi.fitting.rotations import Jacobian, Pairs


@pytest.mark.parametrize("thermal", [False, True])
def test_it_gives_the_product_of_the_columns(thermal):
    random, n = np.random.default_rng(0), 120
    blocks = Blocks(np.split(random.permutation(n), np.cumsum([3, 4, 5] * 10)[:-1]))
    levels, orbitals = np.linalg.eigh(random.normal(size=(1, n, n)))
    problem = Problem(np.zeros((1, n, n)), np.array([1]), blocks, blocks.identity / 2, n // 2)
    occupied = random.permutation(n) < n // 2
    pairs = Pairs(
        problem, (np.tri(n, dtype=bool) if thermal else ~occupied[:, None] & occupied)[None]
    )
    jacobian, weights = Jacobian(pairs, orbitals), 1 / (0.1 + pairs.differences(levels) ** 2)
    columns = jacobian.columns(np.arange(len(pairs)), np.sqrt(weights))
    assert jacobian.is_separable
    assert np.tril(jacobian.gram(weights)) == pytest.approx(np.tril(columns @ columns.T), abs=1e-12)
