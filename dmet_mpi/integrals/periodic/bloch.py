"""Gaussian density fitting: (k1 k2|k3 k4) = sum_P L(k1, k2) L(k4, k3)^H / N for Bloch functions.

A rank's slice is the blocks L(k, k + q) of some q. Those of -q follow from time reversal. The
orbitals that are given and the densities are real in the supercell, which is never formed.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from dmet_mpi.common import Array, Cache, Progress
from dmet_mpi.integrals.periodic.cell import CrystalSystem
from dmet_mpi.integrals.periodic.shared_fitting import build_share, can_share
from dmet_mpi.integrals.sliced import Sliced
from dmet_mpi.scratch import scratch_folder
from dmet_mpi.symmetry.k_mesh import Mesh

HEADERS = 1e6  # bytes of HDF5's own in the temporary files


class BlochIntegrals(Sliced):
    def __init__(self, system: CrystalSystem, cache: Cache, given: Any = None) -> None:
        """`given` is a user's GDF object, with its k-points in the mesh's order."""
        self.system, self.cache, self.mesh = system, cache, Mesh(system.kmesh)
        self.factors: dict[int, Array] = {}  # by q: (k, a, P, b)
        self._is_given, self._files = bool(given), ExitStack()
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
        fitting._cderi_to_save = "unused"  # PySCF's own temporary file would survive a kill
        return fitting

    def prepare(self, progress: Progress) -> None:
        """Unless the ranks share that, the root builds all blocks while it has the node's cores."""
        if not self._built and not self._is_cached and not self._ranks_build:
            progress("density fitting")
            self._computed(0)
        super().prepare(progress)

    def release(self) -> None:
        """Let go of PySCF's object, and of the temporary file of its tensors."""
        vars(self).pop("fitting", None)
        self._files.close()

    def _tensor_file(self, share: float = 1.0) -> Path:
        """A name that is good until `release`. The lattice sums take as much room beside it."""
        from pyscf.df import make_auxmol

        cell, n_k = self.fitting.cell, len(self.mesh)
        naux = make_auxmol(cell.to_mol(), self.system.auxiliary_basis).nao
        needed = share * (16 if n_k > 1 else 8) * n_k**2 * naux * cell.nao * (cell.nao + 1.0)
        folder = self._files.enter_context(scratch_folder("density fitting", needed + HEADERS))
        self._files.callback(vars(self).pop, "fitting", None)
        return folder / "tensors.h5"

    @property
    def _is_cached(self) -> bool:
        return all(self.cache.has(f"factors_{q}") for q in self.mesh.transfers)

    @property
    def _ranks_build(self) -> bool:
        return self.team.size > 1 and not self._is_given and can_share() and not self._is_cached

    def _build(self, progress: Progress) -> None:
        self.factors, team = {}, self.team
        shares = [self.mesh.transfers[rank :: team.size] for rank in range(team.size)]
        if shared := team.broadcast(team.rank == 0 and self._ranks_build, 0):
            self._build_own(shares, progress)
        for owner, q in ((owner, q) for owner, share in enumerate(shares) for q in share):
            progress("density fitting")
            if not shared:
                block = self._moved(self._block(q) if team.rank == 0 else None, 0, owner)
                self.factors |= {} if block is None else {q: block}
            elif (block := self._moved(self.factors.get(q), owner, 0)) is not None:
                self.cache.save(f"factors_{q}", {"factors": block.view(float)})
        self._files.close()

    def _build_own(self, shares: list[list[int]], progress: Progress) -> None:
        own = shares[self.team.rank]
        with self._files:
            path = self._tensor_file(len(own) / len(self.mesh.transfers))
            build_share(self.fitting, self.mesh, shares, path, self.team, progress)
            self.fitting._cderi = str(path)  # PySCF's documented way to read them from a file
            self.factors = {q: self._computed(q) for q in own}

    def _moved(self, block: Array | None, source: int, target: int) -> Array | None:
        """The block that `source` gives, on `target` alone."""
        team, block = self.team, np.zeros(0, complex) if block is None else block
        parts, shape = [np.zeros(0)] * team.size, team.broadcast(block.shape, source)
        parts[target] = block.view(float).ravel()
        flat = team.exchange(parts)[0]
        return flat.view(complex).reshape(shape) if team.rank == target else None

    def _block(self, q: int) -> Array:
        if saved := self.cache.load(f"factors_{q}"):
            return saved["factors"].view(complex)
        block = self._computed(q)
        self.cache.save(f"factors_{q}", {"factors": block.view(float)})
        return block

    def _computed(self, q: int) -> Array:
        if not self._is_given and self.fitting._cderi is None:
            self.fitting._cderi_to_save = str(self._tensor_file())  # PySCF's documented way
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

    def _slices(self, progress: Progress) -> Iterator[tuple[int, int, Array]]:
        for q, factors in self.factors.items():
            progress("integrals in k-space")
            yield q, 1 + (self.mesh.opposite[q] != q), factors
