"""Gaussian density fitting: (k1 k2|k3 k4) = sum_P L(k1, k2) L(k4, k3)^H / N for Bloch functions.

A rank's slice is the blocks L(k, k + q) of some q. Those of -q follow from time reversal. The
orbitals that are given and the densities are real in the supercell, which is never formed.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from dmet_mpi.common import Array, Cache, Progress
from dmet_mpi.hamiltonians.crystal.mesh import Mesh
from dmet_mpi.hamiltonians.crystal.system import CrystalSystem
from dmet_mpi.hamiltonians.sliced import Pair, Sliced


class BlochIntegrals(Sliced):
    def __init__(self, system: CrystalSystem, cache: Cache, given: Any = None) -> None:
        """`given` is a user's GDF object, with its k-points in the mesh's order."""
        self.system, self.cache, self.mesh = system, cache, Mesh(system.kmesh)
        self.factors: dict[int, Array] = {}  # by q: (k, a, P, b)
        if given:
            self.fitting, self.kpts = given

    @cached_property
    def kpts(self) -> Array:
        return self.fitting.cell.make_kpts(self.mesh.shape)

    @cached_property
    def fitting(self) -> Any:
        from pyscf.pbc import df

        cell = self.system.cell()
        fitting = df.GDF(cell, cell.make_kpts(self.mesh.shape))
        fitting.auxbasis = self.system.auxiliary_basis
        return fitting

    def prepare(self, progress: Progress) -> None:
        """PySCF builds all blocks in one go: here, while the root has the node's cores."""
        if not self._built and not all(self.cache.has(f"factors_{q}") for q in self.mesh.transfers):
            progress("density fitting")
            self._computed(0)
        super().prepare(progress)

    def release(self) -> None:
        """Let go of PySCF's temporary file of the tensors."""
        vars(self).pop("fitting", None)

    def _build(self, progress: Progress) -> None:
        self.factors, team = {}, self.team
        for position, q in enumerate(self.mesh.transfers):
            progress("density fitting")
            parts, owner = [np.zeros(0)] * team.size, position % team.size
            block = self._block(q) if team.rank == 0 else np.zeros(0, complex)
            parts[owner], shape = block.view(float).ravel(), team.broadcast(block.shape, 0)
            if (flat := team.exchange(parts)[0]).size:
                self.factors[q] = flat.view(complex).reshape(shape)

    def _block(self, q: int) -> Array:
        if saved := self.cache.load(f"factors_{q}"):
            return saved["factors"].view(complex)
        block = self._computed(q)
        self.cache.save(f"factors_{q}", {"factors": block.view(float)})
        return block

    def _computed(self, q: int) -> Array:
        nao, kpts = self.fitting.cell.nao, self.kpts
        blocks = [
            np.vstack([re + 1j * im for re, im, _ in self.fitting.sr_loop(pair, compact=False)])
            for pair in np.stack([kpts, kpts[self.mesh.plus(q)]], axis=1)
        ]
        return np.reshape(blocks, (len(kpts), -1, nao, nao)).swapaxes(1, 2).copy()

    def veff_blocks(self, density: Array, offsets: Array, progress: Progress) -> Array:
        """J[both spins] - K[same spin] of D(k, k + g), both (nspin, g, N, nao, nao). Only the part
        that is real in the supercell has a meaning."""
        return self._ask((BlochIntegrals._answer_veff, (density, offsets)), progress).view(complex)

    def _answer_veff(self, rank: int, density: Array, offsets: Array, progress: Progress) -> Array:
        veff, (n_k, nao) = np.zeros_like(density, dtype=complex, order="C"), density.shape[2:4]
        for q, weight, factors in self._slices(progress):
            there = self.mesh.plus(q)
            for at, g in enumerate(offsets):
                if g == q:
                    total = 2 * density[:, at].mean(axis=0).conj()
                    fitted = (factors @ total[..., None]).sum(axis=(0, 1))[:, 0].conj()
                    veff[:, at] += weight * (fitted @ factors)
                for k, other in enumerate(self.mesh.plus(g)):
                    half = factors[k].reshape(-1, nao) @ density[:, at, there[k]]
                    second = factors[other].reshape(nao, -1)
                    veff[:, at, k] -= weight * (half.reshape(len(half), nao, -1) @ second.conj().T)
        return self.team.sum_to(veff.view(float) / n_k, rank)

    def _partial_half(self, left: Array, right: Array, progress: Progress) -> Array:
        """The real and the imaginary part of A(q) = sum_k X(k)^H L(k, k + q) X(k + q) / N."""
        mesh, (m, n), same = self.mesh, (left.shape[1], right.shape[1]), left is right
        bra, ket, rows = mesh.to_k(left).conj().mT, mesh.to_k(right), []
        lower = np.tril_indices(m)
        for q, weight, factors in self._slices(progress):
            there, (_, nao, naux, _) = mesh.plus(q), factors.shape
            # For equal sets, the term of -k - q is the transpose of that of k.
            shares = (
                np.sign(mesh.opposite[there] - np.arange(len(mesh))) + 1.0
                if same
                else np.ones(len(mesh))
            )
            (ks,) = np.nonzero(shares)
            half = np.empty((m, naux, len(ks), nao), dtype=complex)
            for at, k in enumerate(ks):
                half[:, :, at] = (shares[k] * bra[k] @ factors[k].reshape(nao, -1)).reshape(
                    m, naux, nao
                )
            block = half.reshape(m * naux, -1) @ ket[there[ks]].reshape(-1, n)
            block = block.reshape(m, naux, n).swapaxes(0, 1) * (weight / len(mesh) ** 3) ** 0.5
            block = (
                (block[:, *lower] + block[:, *lower[::-1]]) / 2 if same else block.reshape(naux, -1)
            )
            rows += [block.real, block.imag]
        return np.vstack([np.zeros((0, len(lower[0]) if same else m * n)), *rows])

    def _combine(self, halves: Pair, bra: Pair, ket: Pair, progress: Progress) -> Array:
        return halves[0].T @ halves[1]

    def _slices(self, progress: Progress) -> Iterator[tuple[int, int, Array]]:
        for q, factors in self.factors.items():
            progress("integrals in k-space")
            yield q, 1 + (self.mesh.opposite[q] != q), factors
