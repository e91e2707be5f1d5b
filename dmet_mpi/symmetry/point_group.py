"""The rotations and reflections that map a molecule onto itself, and how they act on its basis."""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
import scipy.sparse
from pyscf import gto
from scipy.spatial import KDTree

from dmet_mpi.common import Array
from dmet_mpi.numerics.tensors import nearest_orthogonal

# In bohr. It only proposes operations: the Hamiltonian decides.
TOLERANCE = 1e-4


def atom_signatures(mol: gto.Mole) -> list[tuple[float, ...]]:
    """For each atom, the numbers of its charge and its shells, whatever its label."""
    signatures = [[float(charge)] for charge in mol.atom_charges()]
    for shell in range(mol.nbas):
        exponents, coefficients = mol.bas_exp(shell), mol._libcint_ctr_coeff(shell)
        numbers = [mol.bas_angular(shell), *coefficients.shape, *exponents, *coefficients.ravel()]
        signatures[mol.bas_atom(shell)] += numbers
    return [tuple(signature) for signature in signatures]


def basis_operations(mol: gto.Mole, auxiliary: gto.Mole | None) -> Iterator[scipy.sparse.csr_array]:
    """For each operation that moves an atom, the matrix whose columns are the moved functions."""
    kinds, seen = atom_kinds([mol] if auxiliary is None else [mol, auxiliary]), set()
    has_only_s, operation = not mol._bas[:, gto.ANG_OF].any(), BasisOperation(mol)
    for rotation, images in geometric_operations(mol.atom_coords(), kinds):
        # s functions cannot tell two operations apart that move the atoms alike.
        if np.array_equal(images, np.arange(mol.natm)) or images.tobytes() in seen:
            continue
        if has_only_s:
            seen.add(images.tobytes())
        yield operation(rotation, images)


def atom_kinds(bases: Sequence[gto.Mole]) -> Array:
    """A number for each atom, which is the same for atoms that are alike in all these bases."""
    labels: dict[object, int] = {}
    signatures = zip(*map(atom_signatures, bases), strict=True)
    return np.array([labels.setdefault(signature, len(labels)) for signature in signatures])


class BasisOperation:
    """Gives the matrix whose columns are the functions as a rotation of the atoms moves them."""

    def __init__(self, mol: gto.Mole) -> None:
        self.mol, self._first, offsets = mol, mol.aoslice_by_atom()[:, 2], mol.ao_loc_nr()
        # By angular momentum: the atom and the first function of each set that rotates as one.
        groups: dict[int, list[tuple[int, int]]] = {}
        for shell in range(mol.nbas):
            width = (offsets[shell + 1] - offsets[shell]) // mol.bas_nctr(shell)
            for start in range(offsets[shell], offsets[shell + 1], width):
                groups.setdefault(mol.bas_angular(shell), []).append((mol.bas_atom(shell), start))
        self._groups = {angular: np.array(members).T for angular, members in groups.items()}

    def __call__(self, rotation: Array, images: Array) -> scipy.sparse.csr_array:
        entries = []
        for angular, (atoms, starts) in self._groups.items():
            block = shell_rotation(rotation, angular, self.mol.cart)
            row, column = np.indices(block.shape).reshape(2, -1)
            moved = starts + self._first[images[atoms]] - self._first[atoms]
            values = np.tile(block.ravel(), (len(atoms), 1))
            entries.append((values, moved[:, None] + row, starts[:, None] + column))
        values, rows, columns = (np.concatenate(x, axis=None) for x in zip(*entries, strict=True))
        return scipy.sparse.csr_array((values, (rows, columns)), shape=(self.mol.nao,) * 2)


def shell_rotation(rotation: Array, angular: int, cartesian: bool) -> Array:
    """M with f_j(R^-1 r) = sum_i f_i(r) M[i, j] for one shell, fitted exactly on sample points."""
    if angular == 0:
        return np.ones((1, 1))
    points = _sample_points()
    plain, moved = (_angular_parts(r, angular, cartesian) for r in (points, points @ rotation))
    return np.linalg.lstsq(plain, moved)[0]


@cache
def _sample_points() -> Array:
    points = np.random.default_rng(0).standard_normal((100, 3))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def _angular_parts(points: Array, angular: int, cartesian: bool) -> Array:
    powers = [
        (x, y, angular - x - y) for x in range(angular, -1, -1) for y in range(angular - x, -1, -1)
    ]
    monomials = np.prod(points[:, None, :] ** np.array(powers), axis=2)
    return monomials if cartesian else monomials @ gto.cart2sph(angular)


def geometric_operations(
    coordinates: Array, kinds: Array, tolerance: float = TOLERANCE
) -> Iterator[tuple[Array, Array]]:
    """Orthogonal matrices (3, 3) about the centre, each with the atom that every atom goes to.
    They hold only roughly; see `mismatch`."""
    positions = coordinates - coordinates.mean(axis=0)
    tree = KDTree(positions)
    for rotation in _candidates(positions, kinds, tolerance):
        distances, images = tree.query(positions @ rotation.T)
        matched = distances.max() < 10 * tolerance and np.array_equal(kinds[images], kinds)
        if matched and len(set(images)) == len(images):
            yield rotation, images


def mismatch(coordinates: Array, rotation: Array, images: Array) -> float:
    """The farthest that an operation puts an atom from its image. Of the matrices near `rotation`,
    the one that fits best is taken, since two atoms alone have fixed that."""
    positions = coordinates - coordinates.mean(axis=0)
    # The small part of `rotation` settles the directions in which a plane or a line has no extent.
    best = nearest_orthogonal(positions[images].T @ positions + TOLERANCE * rotation)
    return float(np.linalg.norm(positions @ best.T - positions[images], axis=1).max())


def _candidates(positions: Array, kinds: Array, tolerance: float) -> Iterator[Array]:
    """An operation is fixed by its handedness and the images of two atoms that span a plane with
    the centre. The two are chosen far out, where their directions are best defined."""
    radii = np.linalg.norm(positions, axis=1)
    first = int(np.argmax(radii.round(6)))
    if radii[first] < tolerance:
        return
    axis = positions[first] / radii[first]
    off_axis = np.linalg.norm(np.cross(positions, axis), axis=1)
    if off_axis.max() < tolerance:
        yield from _of_a_line(axis)
        return
    second = int(np.argmax(off_axis.round(6)))
    frame = _frame(positions[first], positions[second])
    separation = np.linalg.norm(positions[first] - positions[second])
    like_first, like_second = (
        positions[(kinds == kinds[atom]) & (np.abs(radii - radii[atom]) < tolerance)]
        for atom in (first, second)
    )
    for image in like_first:
        apart = np.abs(np.linalg.norm(like_second - image, axis=1) - separation)
        for other in like_second[apart < tolerance]:
            if np.linalg.norm(np.cross(other, image)) > tolerance * radii[first] / 2:
                for hand in (1, -1):
                    yield (_frame(image, other) * [1, 1, hand]) @ frame.T


def _of_a_line(axis: Array) -> Sequence[Array]:
    """Of the many operations on a line, those that reverse it: the mirror, the inversion and two
    half turns. And the half turn about it, which moves no atom."""
    frame = _frame(axis, np.eye(3)[np.argmin(np.abs(axis).round(6))])
    signs = (-1, 1, 1), (-1, -1, -1), (-1, 1, -1), (-1, -1, 1), (1, -1, -1)
    return [(frame * each) @ frame.T for each in signs]


def _frame(first: Array, second: Array) -> Array:
    """Right-handed unit columns: along `first`, in the plane of both, and normal to that."""
    normal = np.cross(first, second)
    axes = np.array([first, np.cross(normal, first), normal]).T
    return axes / np.linalg.norm(axes, axis=0)
