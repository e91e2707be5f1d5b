"""J diag(w) J^T of a large real problem, without a column for each pair of orbitals.

The weights w[a, i] are a smooth function of two levels, and so a short sum of products u[a] v[i].
For each product the sums over a and over i separate, into matrices A and B over the local orbitals:
the element (pq, rs) is A[p, r] B[q, s], and the same with p and q or r and s exchanged.
"""

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.fitting.problem import Blocks


def separable_gram(
    blocks: Blocks, orbitals: Array, a: Array, i: Array, weights: Array, accuracy: float
) -> Array:
    """The lower triangle, where J has the column C[p, a] C[q, i] + C[q, a] C[p, i] for each pair.

    `accuracy` is relative to the largest singular value of the weights.
    """
    matrix = np.zeros((blocks.n, blocks.n))
    matrix[a, i] = weights
    rows, columns = np.unique(a), np.unique(i)
    if len(np.intersect1d(rows, columns)):  # a triangle is not smooth
        matrix, rows = (matrix + matrix.T) / 2, np.union1d(rows, columns)
        columns = rows
    left, values, right = np.linalg.svd(matrix[np.ix_(rows, columns)], full_matrices=False)
    kept = values > accuracy * values[0]
    factors = (left[:, kept] * values[kept]).T, right[kept]

    width, count = max(map(len, blocks.fragments)), len(blocks.fragments)
    padded = np.zeros((count, width, blocks.n))
    for target, fragment in zip(padded, blocks.fragments, strict=True):
        target[: len(fragment)] = orbitals[fragment]
    sides = padded[:, :, rows], padded[:, :, columns]
    upper = [np.triu_indices(len(fragment)) for fragment in blocks.fragments]
    owner = np.repeat(range(count), [len(p) for p, _ in upper])
    (r, s), total, end = np.hstack(upper), np.zeros((len(owner),) * 2, order="F"), 0
    for x, (p, q) in enumerate(upper):
        first, second = (_towards(side, f, x) for side, f in zip(sides, factors, strict=True))
        terms = (first @ second.mT).reshape(x + 1, *[width] * 4)  # (y, p, r, q, s)
        terms = terms + terms.transpose(0, 3, 2, 1, 4)
        end, p, q = end + len(p), p[:, None], q[:, None]
        y, near, far = owner[:end], r[:end], s[:end]
        total[end - len(p) : end, :end] = terms[y, p, near, q, far] + terms[y, p, far, q, near]
    total *= blocks.scale
    total *= blocks.scale[:, None]
    return total


def _towards(orbitals: Array, factors: Array, x: int) -> Array:
    """sum_a C[p, a] u_k[a] C[r, a] for p in fragment x and r in y <= x, as (y, pr, k)."""
    (_, width, n), terms = orbitals.shape, len(factors)
    weighted = (orbitals[x, :, None] * factors).reshape(-1, n)
    products = (orbitals[: x + 1].reshape(-1, n) @ weighted.T).reshape(x + 1, width, width, terms)
    return products.swapaxes(1, 2).reshape(x + 1, width**2, terms)
