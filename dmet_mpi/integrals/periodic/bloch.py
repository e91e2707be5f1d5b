"""Gaussian density fitting: (k1 k2|k3 k4) = sum_P L(k1, k2) L(k4, k3)^H / N for Bloch functions.

A rank's slice is some pieces of the blocks L(k, k + q). Those of -q follow from time reversal. The
orbitals that are given and the densities are real in the supercell, which is never formed.
"""

from collections.abc import Iterator

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.integrals.periodic.tensors import Tensors
from dmet_mpi.integrals.sliced import Sliced


class BlochIntegrals(Sliced):
    def __init__(self, tensors: Tensors) -> None:
        self.tensors, self.mesh = tensors, tensors.mesh

    def prepare(self, progress: Progress) -> None:
        if not self._built:
            self.tensors.begin(self.team.size, progress)
        super().prepare(progress)

    def _build(self, progress: Progress) -> None:
        self.tensors.fill(self.team, progress)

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
        bra, ket = mesh.to_k(left).conj().mT, mesh.to_k(right)
        lower, done = np.tril_indices(m), 0
        rows = np.empty((2 * self.tensors.n_rows, len(lower[0]) if same else m * n))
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
            rows[done : done + naux] = block.real
            rows[done + naux : done + 2 * naux] = block.imag
            done += 2 * naux
        return rows

    def _slices(self, progress: Progress) -> Iterator[tuple[int, int, Array]]:
        for q, factors in self.tensors:
            progress("integrals in k-space")
            yield q, 1 + (self.mesh.opposite[q] != q), factors
