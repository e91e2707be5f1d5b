"""The overlap of a basis: its square roots, and whether the basis is too nearly dependent."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.numerics.dense import product

# Limits on the smallest eigenvalue. DMET needs a local orbital for every function, so none can be
# dropped, and the rounding error of their integrals grows as its inverse square: it is about
# 1e-7 hartree at 1e-8, and 1e-5 at 1e-9.
NEARLY_DEPENDENT = 1e-5
DEPENDENT = 1e-8
LIFTED_LEVEL = 100.0  # hartree
MANY = 400  # vectors, from which on a singular value decomposition would keep the root too long
NEARLY_ORTHONORMAL, ORTHONORMAL = 0.9, 1e-13  # the first is below 1, so that the steps converge
SINGULAR = 1e-12  # of the extreme eigenvalues of a set of vectors' own overlap


@dataclass(frozen=True)
class Overlap:
    """If it `lifts`, no basis is too dependent. A combination of functions whose norm is nearly
    zero is then made longer, by a part outside space that has a very high level and no interaction.
    So it becomes an orbital that no electron uses, and it does so gradually as the atoms move."""

    given: Array  # (nao, nao)
    lifts: bool = False

    @cached_property
    def matrix(self) -> Array:
        return self.given + self._lift if self.lifts else self.given

    @property
    def has_lifted(self) -> bool:
        return self.lifts and bool(self._given_spectrum[0][0] < 2 * DEPENDENT)

    @property
    def lifted_levels(self) -> Array:
        """What is to be added to the one-body matrix."""
        return LIFTED_LEVEL * self._lift

    @property
    def _lift(self) -> Array:
        values, vectors = self._given_spectrum
        added = self._spectrum[0] - values
        return (vectors[:, added > 0] * added[added > 0]) @ vectors[:, added > 0].T

    @cached_property
    def root(self) -> Array:
        values, vectors = self._spectrum
        return product(vectors * np.sqrt(values), vectors.conj().T)

    @cached_property
    def inverse_root(self) -> Array:
        """Its columns are the Lowdin orbitals."""
        values, vectors = self._spectrum
        return product(vectors / np.sqrt(values), vectors.conj().T)

    @property
    def amplification(self) -> float:
        """The factor by which an error of a matrix can grow in orthonormal orbitals."""
        return 1 / float(np.clip(self._spectrum[0][0], DEPENDENT, 1.0))

    def check(self, doubtful: float = NEARLY_DEPENDENT) -> tuple[str, ...]:
        """A warning if the basis is nearly dependent; an error if results would be wrong."""
        smallest = self._spectrum[0][0]
        fault = (
            f"the basis is nearly linearly dependent (smallest overlap eigenvalue {smallest:.1e})"
        )
        remedy = (
            "choose a basis with fewer diffuse functions, and look for atoms that are too close"
        )
        if smallest < DEPENDENT:
            raise InputError(
                f"system.basis: {fault}; below {DEPENDENT:.0e}, rounding spoils the integrals of "
                f"the local orbitals: {remedy}"
            )
        if smallest < doubtful:
            return (f"{fault}, which makes the local orbitals less local and precise: {remedy}",)
        return ()

    @property
    def _spectrum(self) -> tuple[Array, Array]:
        """Lifted, the eigenvalues begin at `DEPENDENT`, and join the given ones at twice that."""
        values, vectors = self._given_spectrum
        lifted = DEPENDENT + np.maximum(values, 0) ** 2 / (4 * DEPENDENT)
        return np.where(self.lifts & (values < 2 * DEPENDENT), lifted, values), vectors

    @cached_property
    def _given_spectrum(self) -> tuple[Array, Array]:
        return np.linalg.eigh(self.given)


def orthonormalized(vectors: Array) -> Array:
    """The orthonormal vectors nearest to these (..., n, m)."""
    if vectors.ndim == 2 and vectors.shape[1] >= MANY and np.isrealobj(vectors):
        return _by_products(vectors)
    left, values, right = np.linalg.svd(vectors, full_matrices=False)
    _require_independent(values**2)
    return left @ right


def _by_products(vectors: Array) -> Array:
    """Steps of Newton and Schulz need no diagonalisation if the vectors are nearly orthonormal.
    Otherwise they restore the half of the digits that the vectors' overlap has lost."""
    overlap, unit = product(vectors.T, vectors), np.eye(vectors.shape[1])
    if np.linalg.norm(overlap - unit, 1) > NEARLY_ORTHONORMAL:
        values, modes = np.linalg.eigh(overlap)
        _require_independent(values)
        vectors = product(vectors, modes / np.sqrt(values), modes.T)
        overlap = product(vectors.T, vectors)
    while (error := np.abs(overlap - unit).max()) > ORTHONORMAL:
        vectors = product(vectors, 1.5 * unit - 0.5 * overlap)
        overlap = unit if error**2 < ORTHONORMAL / 100 else product(vectors.T, vectors)
    return vectors


def _require_independent(values: Array) -> None:
    if values.size and not values.min() > SINGULAR * values.max():
        raise InputError("its projected functions are dependent")
