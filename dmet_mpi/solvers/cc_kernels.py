"""PySCF's CCSD equations on arrays in memory, without its Mole, SCF and CCSD objects.

PySCF's kernels put their intermediates in temporary HDF5 files, and parse each contraction anew,
which on a small impurity takes far longer than the arithmetic. So we run private copies of those
functions, which see another `einsum` and a dictionary in place of the file. PySCF itself is not
changed.
"""

from collections.abc import Sequence
from math import prod
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
from pyscf import lib
from pyscf.cc import (
    ccsd_rdm,
    rccsd,
    rccsd_lambda,
    rintermediates,
    uccsd,
    uccsd_lambda,
    uccsd_rdm,
)

from dmet_mpi.common import Array
from dmet_mpi.solvers.base import SPIN_PAIRS
from dmet_mpi.solvers.tensors import contract, rotate


class _MemoryFile(dict[str, Array]):
    """As much of an HDF5 file as the kernels use."""

    def create_dataset(self, name: str, shape: tuple[int, ...], *_: Any, **__: Any) -> Array:
        self[name] = np.zeros(shape)
        return self[name]

    def flush(self) -> None:
        """There is nothing to write."""


def _with(module: ModuleType, **replacements: Any) -> SimpleNamespace:
    return SimpleNamespace(**{**vars(module), **replacements})


def _direct_sum(subscripts: str, *operands: Array) -> Array:
    """PySCF's `direct_sum`, with a short cut for the denominators of the doubles."""
    if subscripts in ("ia,jb->ijab", "ia+jb->ijab"):
        return operands[0][:, None, :, None] + operands[1][:, None, :]
    return lib.direct_sum(subscripts, *operands)


_NUMPY = _with(np, einsum=contract)
_LIB = _with(
    lib,
    einsum=contract,
    direct_sum=_direct_sum,
    H5TmpFile=_MemoryFile,
    current_memory=lambda: (0, 0),
)


def _in_memory(module: ModuleType, **replacements: Any) -> SimpleNamespace:
    """A copy of a module whose functions see our contractions and no files."""
    names = {**vars(module), "lib": _LIB, "np": _NUMPY, "numpy": _NUMPY, **replacements}
    if "einsum" in names:
        names["einsum"] = contract
    for name, value in vars(module).items():
        if isinstance(value, FunctionType) and value.__globals__ is vars(module):
            copy = FunctionType(value.__code__, names, name, value.__defaults__, value.__closure__)
            copy.__kwdefaults__ = value.__kwdefaults__
            names[name] = copy
    return SimpleNamespace(**names)


_UCCSD = _in_memory(uccsd)
# The modules for amplitudes, lambdas and RDMs, by the length of the spin axis.
_MODULES = {
    1: (
        _in_memory(rccsd, imd=_in_memory(rintermediates)),
        _in_memory(rccsd_lambda),
        _in_memory(ccsd_rdm),
    ),
    2: (_UCCSD, _in_memory(uccsd_lambda, uccsd=_UCCSD), _in_memory(uccsd_rdm)),
}
_BLOCKS = ("oooo", "ovoo", "ovov", "oovv", "ovvo", "ovvv", "vvvv")


class Excitations:
    """Singles and doubles as one flat vector, and the RDMs of amplitudes `t` and lambdas `lam`.

    The methods and attributes with PySCF's names stand in for its CCSD object in the kernels.
    """

    stdout, verbose, max_memory, cc2, frozen, direct = None, 0, 1e9, False, None, False

    def __init__(self, norb: int, nocc: Sequence[int]) -> None:
        self.nocc = tuple(nocc)
        self.restricted = len(nocc) == 1
        self._spins = [(s,) for s in range(len(nocc))] + list(SPIN_PAIRS[len(nocc)])
        self._shapes = [
            (*(nocc[s] for s in spins), *(norb - nocc[s] for s in spins)) for spins in self._spins
        ]
        ends = np.cumsum([prod(shape) for shape in self._shapes]).tolist()
        self._slices = [slice(a, b) for a, b in zip([0, *ends], ends, strict=False)]
        self.size: int = ends[-1]
        self.modules = _MODULES[len(nocc)]

    def blocks(self, vector: Array) -> list[Array]:
        """The singles (o, v) of each spin, then the doubles (o, o, v, v) of each spin pair."""
        return [vector[s].reshape(n) for s, n in zip(self._slices, self._shapes, strict=True)]

    def unpack(self, vector: Array) -> Sequence[Any]:
        """Singles and doubles as PySCF takes them."""
        blocks = self.blocks(vector)
        return blocks if self.restricted else (blocks[:2], blocks[2:])

    def pack(self, singles: Any, doubles: Any) -> Array:
        blocks = (singles, doubles) if self.restricted else (*singles, *doubles)
        return np.concatenate([block.ravel() for block in blocks])

    def rotated(self, vector: Array, overlap: Array) -> Array:
        """The same excitations in other orbitals; `overlap` (nspin, norb, norb) is old by new."""
        occupied = [u[:n, :n] for u, n in zip(overlap, self.nocc, strict=True)]
        empty = [u[n:, n:] for u, n in zip(overlap, self.nocc, strict=True)]
        return np.concatenate(
            [
                rotate(block, *(occupied[s] for s in spins), *(empty[s] for s in spins)).ravel()
                for block, spins in zip(self.blocks(vector), self._spins, strict=True)
            ]
        )

    def rdm1(self, t: Array, lam: Array) -> Array:
        rdm1 = self.modules[2].make_rdm1(self, *self.unpack(t), *self.unpack(lam))
        return rdm1[None] / 2 if self.restricted else np.array(rdm1)

    def rdm2(self, t: Array, lam: Array) -> Array:
        rdm2 = self.modules[2].make_rdm2(self, *self.unpack(t), *self.unpack(lam))
        return rdm2[None] if self.restricted else np.array(rdm2)


class Equations(Excitations):
    """The Jacobi steps for `eri` (1 or 3, n, n, n, n) and `fock` in canonical orbitals."""

    def __init__(self, fock: Array, eri: Array, nocc: Sequence[int]) -> None:
        super().__init__(fock.shape[-1], nocc)
        self.level_shift = 0.0
        levels = fock.diagonal(axis1=1, axis2=2)
        self._eris: Any
        if self.restricted:
            self._eris = rccsd._ChemistsERIs()
            self._eris.fock, self._eris.mo_energy = fock[0], levels[0]
        else:
            self._eris = uccsd._ChemistsERIs()
            self._eris.fock, self._eris.mo_energy = fock, levels
            self._eris.focka, self._eris.fockb = fock
            self._cut(eri[1].transpose(2, 3, 0, 1), 1, 0, ("ovoo", "oovv", "ovvo", "ovvv"))
        self._ladders = []
        for block, (s, t) in zip(eri, SPIN_PAIRS[len(nocc)], strict=True):
            self._cut(block, s, t, _BLOCKS)
            a, b = slice(nocc[s], None), slice(nocc[t], None)
            self._ladders.append(block[a, a, b, b].transpose(0, 2, 1, 3).copy())

    def _cut(self, block: Array, s: int, t: int, names: Sequence[str]) -> None:
        """Stores parts of a block under PySCF's names, in which capitals are beta."""
        for name in names:
            axes = list(zip(name, (s, s, t, t), strict=True))
            cut = [slice(self.nocc[u]) if x == "o" else slice(self.nocc[u], None) for x, u in axes]
            label = "".join(x.upper() if u else x for x, u in axes)
            setattr(self._eris, label, block[tuple(cut)].copy())

    def _add_vvvv(self, _: None, doubles: Any, *__: Any, **___: Any) -> Any:
        blocks = [doubles] if self.restricted else doubles
        terms = [contract("ijcd,cdab->ijab", *p) for p in zip(blocks, self._ladders, strict=True)]
        return terms[0] if self.restricted else terms

    def correlation_energy(self, t: Array) -> float:
        return float(self.modules[0].energy(self, *self.unpack(t), self._eris))

    def amplitude_step(self, t: Array) -> Array:
        return self.pack(*self.modules[0].update_amps(self, *self.unpack(t), self._eris))

    def intermediates(self, t: Array) -> Any:
        """What all steps of the lambda equations share."""
        return self.modules[1].make_intermediates(self, *self.unpack(t), self._eris)

    def lambda_step(self, t: Array, intermediates: Any, lam: Array) -> Array:
        arguments = (*self.unpack(t), *self.unpack(lam), self._eris, intermediates)
        return self.pack(*self.modules[1].update_lambda(self, *arguments))
