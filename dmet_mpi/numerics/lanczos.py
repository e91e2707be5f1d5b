"""The poles of a resolvent between a few vectors, by the block Lanczos method."""

from collections.abc import Callable

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.numerics.tensors import adjoint

# A direction whose norm is this small, relative to the operator's, is dropped. Its weight would be
# the square of that.
NEGLIGIBLE = 1e-5
SHORT = 5000  # elements of a vector, up to which all earlier ones are kept and projected out


def resolvent_poles(
    apply: Callable[[Array], Array], start: Array, depth: int
) -> tuple[Array, Array]:
    """Levels e and amplitudes A with <s_p|(z - H)^-1|s_q> = sum_j A_jp* A_jq / (z - e_j), for the
    rows s of `start`. The first 2 `depth` moments are exact, and the weights are never negative."""
    block, first = _orthonormal(start, NEGLIGIBLE)
    kept, diagonal, couplings = [block], list[Array](), list[Array]()
    while len(block):
        images = np.array([apply(vector) for vector in block])
        diagonal.append(block.conj() @ images.T)
        if len(diagonal) == depth:
            break
        earlier = np.vstack(kept)
        for _ in range(2):
            images -= (images @ adjoint(earlier)) @ earlier
        spread = max(np.ptp(np.linalg.eigvalsh(diagonal[0])), *map(_largest, couplings), 1e-6)
        block, coupling = _orthonormal(images, NEGLIGIBLE * max(spread, _largest(images)))
        kept = [*(kept if start.shape[1] <= SHORT else kept[-1:]), block]
        couplings.append(coupling)
    edges = np.cumsum([0, *map(len, diagonal)])
    matrix = np.zeros((edges[-1], edges[-1]), start.dtype)
    for k, own in enumerate(diagonal):
        matrix[edges[k] : edges[k + 1], edges[k] : edges[k + 1]] = own
        if k:
            matrix[edges[k] : edges[k + 1], edges[k - 1] : edges[k]] = couplings[k - 1]
    levels, vectors = np.linalg.eigh(matrix)
    return levels, adjoint(vectors[: len(first)]) @ first


def _orthonormal(rows: Array, least: float) -> tuple[Array, Array]:
    """Orthonormal rows V for what these span, and R with rows = R^T V."""
    weights, turn = np.linalg.eigh(rows.conj() @ rows.T)
    norms, turn = np.sqrt(weights[weights > least**2]), turn[:, weights > least**2]
    return (turn / norms).T @ rows, adjoint(turn * norms)


def _largest(matrix: Array) -> float:
    return float(np.abs(matrix).max(initial=0))
