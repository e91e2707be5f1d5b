"""Two-electron integrals over `nao` real functions: given in full, direct, or density fitted."""

from abc import ABC, abstractmethod
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from pyscf import ao2mo, gto, lib, scf

from dmet_mpi.common import Array, Progress
from dmet_mpi.numerics.tensors import symmetrized

MB = 1e6  # PySCF's unit of memory
WORK_SPACE = 3e8  # bytes for the blocks in which PySCF builds and transforms integrals
# Libcint's estimate of a primitive integral is too low by up to this factor.
PRIMITIVE_MARGIN = 1e9
DIRECT_MARGIN = 100  # the error of direct J and K jumps about, and must stay below SCF's tolerance


class Integrals(ABC):
    storage: str  # for the log

    @abstractmethod
    def memory(self) -> float:
        """The bytes that they take, with work space."""

    @abstractmethod
    def get_jk(self, density: Array, progress: Progress) -> tuple[Array, Array]:
        """J and K of each symmetric matrix in `density`, all (n, nao, nao)."""

    @abstractmethod
    def ao2mo(self, orbitals: tuple[Array, Array, Array, Array], progress: Progress) -> Array:
        """(pq|rs) in four sets of orbitals, with the pairs of two equal sets packed as by PySCF."""

    def prepare(self, progress: Progress) -> None:  # noqa: B027
        """Compute what is kept in memory. This comes before any use."""

    def veff(self, density: Array, progress: Progress) -> Array:
        """J[both spins] - K[same spin] of a density per spin, both (nspin, nao, nao)."""
        coulomb, exchange = self.get_jk(symmetrized(density), progress)
        return 2 * coulomb.mean(axis=0) - exchange

    def transform(self, basis: Array, progress: Progress) -> Array:
        """The integrals (1 or 3, m, m, m, m) in `basis` (nspin, nao, m)."""
        pairs = combinations_with_replacement(basis, 2)
        blocks = (self.ao2mo((left, left, right, right), progress) for left, right in pairs)
        return np.array([ao2mo.restore(1, block, basis.shape[-1]) for block in blocks])


class PackedIntegrals(Integrals):
    """Integrals that are given in full, packed with 8-fold symmetry."""

    storage = "in core"

    def __init__(self, eri: Array) -> None:
        self.eri = np.ascontiguousarray(eri, dtype=float)

    def memory(self) -> float:
        return self.eri.nbytes

    def get_jk(self, density: Array, progress: Progress) -> tuple[Array, Array]:
        return scf.hf.dot_eri_dm(self.eri, density, hermi=1)

    def ao2mo(self, orbitals: tuple[Array, Array, Array, Array], progress: Progress) -> Array:
        return ao2mo.incore.general(self.eri, orbitals)


class StoredIntegrals(PackedIntegrals):
    """A molecule's integrals above `precision`, computed once."""

    def __init__(self, mol: gto.Mole, precision: float) -> None:
        self.mol, self.precision = mol, precision

    def prepare(self, progress: Progress) -> None:
        if "eri" not in vars(self):
            with self.mol.with_integral_screen(self.precision / PRIMITIVE_MARGIN):
                self.eri = self.mol.intor("int2e", aosym="s8")

    def memory(self) -> float:
        npair = self.mol.nao * (self.mol.nao + 1) // 2
        return 4.0 * npair**2 + min(4.0 * npair**2, WORK_SPACE)


class DirectIntegrals(Integrals):
    """A molecule's integrals above `precision`, computed anew for each use."""

    storage = "direct"

    def __init__(self, mol: gto.Mole, precision: float) -> None:
        self.mol, self._scf = mol, without_files(scf.hf.SCF(mol))
        self._scf.direct_scf_tol = precision / DIRECT_MARGIN

    def memory(self) -> float:
        return WORK_SPACE

    def get_jk(self, density: Array, progress: Progress) -> tuple[Array, Array]:
        return self._scf.get_jk(self.mol, density, hermi=1)

    def ao2mo(self, orbitals: tuple[Array, Array, Array, Array], progress: Progress) -> Array:
        progress("transforming integrals")
        with lib.H5TmpFile() as file:
            ao2mo.outcore.general(self.mol, orbitals, file, max_memory=WORK_SPACE / MB, verbose=0)
            return file["eri_mo"][()]


def without_files(mf: Any) -> Any:
    """A new SCF object holds a temporary file, which a kill would leave behind."""
    vars(mf).pop("_chkfile", None)
    mf.chkfile = None
    return mf


def pair_index(first: Array, second: Array) -> Array:
    """The position of an unordered pair of indices in a packed lower triangle."""
    larger = np.maximum(first, second)
    return larger * (larger + 1) // 2 + np.minimum(first, second)


def generic_matrix(size: int) -> Array:
    """A fixed symmetric matrix with no other structure: a linear map that takes it to zero is,
    but for a coincidence, zero."""
    # Not from a random generator, whose stream may change between releases and alter fingerprints.
    return np.sin((pair_index(*np.indices((size, size))) + 1.0) ** 2)
