"""Tensor contractions with little overhead: on a small impurity, overhead is all of the time."""

from collections.abc import Callable
from functools import lru_cache
from math import isqrt, prod

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.numerics.spin import SpinSpace
from dmet_mpi.numerics.team import ALONE, Team


def adjoint(matrices: Array) -> Array:
    return matrices.conj().mT


def symmetrized(matrices: Array) -> Array:
    """The Hermitian part."""
    return (matrices + adjoint(matrices)) / 2


def rotate(tensor: Array, *matrices: Array) -> Array:
    """The tensor with each axis in turn contracted with the rows of one matrix."""
    shape = [matrix.shape[1] for matrix in matrices]
    if tensor.size == 0 or 0 in shape:
        return np.zeros(shape)
    for matrix in matrices:
        tensor = tensor.reshape(len(matrix), -1).T @ matrix
    return tensor.reshape(shape)


def rotate_two_body(blocks: Array, orbitals: Array, team: Team = ALONE) -> Array:
    """Integrals (1 or 3, n, n, n, n) in the columns of `orbitals` (nspin, n, m). A 2-RDM turns
    with the complex conjugate of the orbitals."""
    rotated = np.zeros((len(blocks), *[orbitals.shape[-1]] * 4), np.result_type(blocks, orbitals))
    for index, (s, t) in enumerate(SpinSpace.of(orbitals).pairs):
        if blocks[index].any():
            own = orbitals[s][:, team.share(orbitals.shape[-1])].conj()
            rotated[index] = team.all_gather(
                rotate(blocks[index], own, orbitals[s], orbitals[t].conj(), orbitals[t])
            )
    return rotated


def pack_pairs(blocks: Array) -> Array:
    """Integrals (k, n, n, n, n) for p >= q and r >= s only: a quarter of their size."""
    n = blocks.shape[-1]
    lower = np.flatnonzero(np.tri(n))
    return blocks.reshape(-1, n * n, n * n).take(lower, axis=1).take(lower, axis=2)


def unpack_pairs(packed: Array) -> Array:
    place = pair_index(*np.indices((isqrt(2 * packed.shape[-1]),) * 2))
    return packed.take(place, axis=2).take(place, axis=1)


def pair_index(first: Array, second: Array) -> Array:
    """The position of an unordered pair of indices in a packed lower triangle."""
    larger = np.maximum(first, second)
    return larger * (larger + 1) // 2 + np.minimum(first, second)


def nearest_orthogonal(matrix: Array) -> Array:
    """The orthogonal factor of the polar decomposition, over the last two axes."""
    left, _, right = np.linalg.svd(matrix)
    return left @ right


def contract(subscripts: str, *operands: Array) -> Array:
    """`numpy.einsum` through matrix products, planned once for each set of shapes."""
    return _plan(subscripts, *[operand.shape for operand in operands])(*operands)


@lru_cache(maxsize=16384)
def _plan(subscripts: str, *shapes: tuple[int, ...]) -> Callable[..., Array]:
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    terms = inputs.split(",")
    letters = "".join(terms) + output
    is_product = all(letters.count(x) == 2 for x in letters) and all(
        len(set(term)) == len(term) for term in terms
    )
    if not (arrow and is_product and len(terms) in (2, 3)):
        return lambda *operands: np.einsum(subscripts, *operands)
    sizes = dict(zip("".join(terms), sum(shapes, ()), strict=True))
    if len(terms) == 2:
        return _pair_plan(terms[0], terms[1], output, sizes)

    def open_indices(i: int, j: int) -> str:
        return "".join(x for x in terms[i] + terms[j] if (x in terms[i]) != (x in terms[j]))

    i, j, k = min(
        ((0, 1, 2), (0, 2, 1), (1, 2, 0)),
        key=lambda order: prod(sizes[x] for x in open_indices(*order[:2])),
    )
    first = _pair_plan(terms[i], terms[j], open_indices(i, j), sizes)
    second = _pair_plan(open_indices(i, j), terms[k], output, sizes)
    return lambda *operands: second(first(operands[i], operands[j]), operands[k])


def _pair_plan(
    left: str, right: str, output: str, sizes: dict[str, int]
) -> Callable[[Array, Array], Array]:
    """One matrix product between two transpositions."""
    larger = max(left, right, key=lambda term: prod(sizes[x] for x in term))
    summed = [x for x in larger if x not in output]  # in the order that may spare it a copy
    rows = [x for x in left if x in output]
    columns = [x for x in right if x in output]
    left_axes = tuple(left.index(x) for x in rows + summed)
    right_axes = tuple(right.index(x) for x in summed + columns)
    output_axes = tuple((rows + columns).index(x) for x in output)
    m, k, n = (prod(sizes[x] for x in group) for group in (rows, summed, columns))
    shape = tuple(sizes[x] for x in rows + columns)

    def product(a: Array, b: Array) -> Array:
        matrix = a.transpose(left_axes).reshape(m, k).dot(b.transpose(right_axes).reshape(k, n))
        return matrix.reshape(shape).transpose(output_axes)

    return product
