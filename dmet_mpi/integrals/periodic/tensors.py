"""A rank's pieces of L(k, k + q), which are built or read, and kept in memory or in scratch."""

import math
import secrets
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from dmet_mpi import scratch
from dmet_mpi.common import Array, Cache, Progress
from dmet_mpi.integrals.periodic.cell import CrystalSystem
from dmet_mpi.integrals.periodic.layout import Layout
from dmet_mpi.integrals.periodic.shared_fitting import PURPOSE, build_batches, can_share
from dmet_mpi.numerics.team import Team
from dmet_mpi.symmetry.k_mesh import Mesh

FILLED = 0.8  # of the free memory, if the tensors cannot all stay there


class Tensors:
    cache = Cache()
    room = math.inf  # bytes of memory on all ranks together; the root's value counts

    def __init__(self, system: CrystalSystem, cell: Any, given: Any = None) -> None:
        """`given` is a user's GDF object, with its k-points in the mesh's order."""
        self.system, self.mesh = system, Mesh(system.kmesh)
        self._layout = Layout.of(cell, system.auxiliary_basis, self.mesh)
        self._shelf = scratch.Shelf(PURPOSE)
        self._rows: dict[tuple[int, int], int] = {}  # of each piece, by its q and its first P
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

    def __iter__(self) -> Iterator[tuple[int, Array]]:
        """This rank's pieces (k, a, P, b), each with its q."""
        return ((key[0], self._shelf[key]) for key in sorted(self._rows))

    @property
    def n_rows(self) -> int:
        return sum(self._rows.values())

    def layout(self, ranks: int = 1) -> Layout:
        return replace(self._layout, ranks=ranks)

    def in_batches(self, ranks: int) -> bool:
        """Whether the ranks build the blocks. If not, the root takes them from the public class."""
        is_worth = ranks > 1 or len(self.layout().batches) > 1
        return is_worth and can_share() and not self._is_given

    def memory(self, ranks: int) -> float:
        """The bytes on each rank, with the copies of a piece that is sent or used."""
        building, reused = self._work_space(ranks)
        copies = (2 if ranks == 1 else 4) * self.layout(ranks).piece_bytes
        return building + max(self._held_bytes(ranks) - reused, 0.0) + copies

    def _work_space(self, ranks: int) -> tuple[float, float]:
        """The bytes that the build needs, and those of them that are free before a piece comes."""
        layout, in_batches = self.layout(ranks), self.in_batches(ranks)
        building = 0.0 if self._is_given else layout.building_memory(in_batches)
        return building, 0.0 if in_batches and len(layout.batches) > 1 else building

    def _held_bytes(self, ranks: int) -> float:
        share = self.layout(ranks).share_bytes
        room = max(self.room, 0.0) / ranks + self._work_space(ranks)[1]
        return share if share <= room else FILLED * room

    def spilled_bytes(self, ranks: int) -> float:
        """The part of a rank's share that stays in scratch, where a piece goes as a whole."""
        layout = self.layout(ranks)
        rest = layout.share_bytes - self._held_bytes(ranks)
        return rest and min(rest + layout.piece_bytes, layout.share_bytes)

    def scratch_bytes(self, ranks: int, rank: int = 0) -> float:
        """The most that a rank has in scratch, in the build or after it."""
        layout, spilled = self.layout(ranks), self.spilled_bytes(ranks)
        if self.in_batches(ranks):
            return layout.building_scratch(rank, spilled)
        builds = rank == 0 and not self._is_given
        return spilled + (layout.file_bytes(len(self.mesh)) if builds else 0.0)

    def begin(self, ranks: int, progress: Progress) -> None:
        """Unless the ranks share that, the root builds all blocks while it has the node's cores."""
        if not self._is_cached and not self.in_batches(ranks):
            progress(PURPOSE)
            self._build_whole(ranks)

    def fill(self, team: Team, progress: Progress) -> None:
        """Give every rank its pieces. All call this at once, but only the root uses the cache."""
        layout, is_root = self.layout(team.size), team.rank == 0
        roots = self.room, self._is_given, is_root and self._is_cached
        self.room, self._is_given, is_cached = team.broadcast(roots, 0)
        spilled = self.spilled_bytes(team.size)
        if is_cached:
            self._start(layout, team, spilled)
            if self._read_cache(layout, team, progress):
                return
        if self.in_batches(team.size):
            self._start(layout, team, self.scratch_bytes(team.size, team.rank))
            with closing(build_batches(self.fitting, layout, team, progress)) as batches:
                self._deal_built(batches, layout, team, progress)
            self.release()
            return
        if is_root:
            self._build_whole(team.size)
        self._start(layout, team, spilled)
        whole = [layout.order, *[[]] * (team.size - 1)]
        self._deal_built(iter([whole]), layout, team, progress)
        self._files.close()

    def release(self) -> None:
        """Let go of PySCF's object, and of the temporary file of its tensors."""
        vars(self).pop("fitting", None)
        self._files.close()

    def _build_whole(self, ranks: int) -> None:
        if not self._is_given and self.fitting._cderi is None:
            scratch.require_room(PURPOSE, self.scratch_bytes(ranks))
            size = self._layout.file_bytes(len(self.mesh))
            folder = self._files.enter_context(scratch.scratch_folder(PURPOSE, size))
            self._files.callback(vars(self).pop, "fitting", None)
            self.fitting._cderi_to_save = str(folder / "tensors.h5")  # PySCF's documented way
            self.fitting.build()

    def _start(self, layout: Layout, team: Team, needed: float) -> None:
        """Empty the shelf, and see that each disk has room for all the ranks that write to it."""
        self._shelf.close()
        self._shelf, self._rows = scratch.Shelf(PURPOSE, self._held_bytes(team.size)), {}
        disks, needs = team.each(scratch.disk_number() if needed else -1), team.each(needed)
        if needed:
            scratch.require_room(PURPOSE, needs[disks == disks[team.rank]].sum())

    def _deal_built(
        self, batches: Iterator[list[list[int]]], layout: Layout, team: Team, progress: Progress
    ) -> None:
        """`batches` gives the q that each rank's `fitting` has ready."""
        size = len(layout.order) * layout.block_bytes
        is_saved = team.broadcast(team.rank == 0 and self.cache.has_room(size), 0)
        build = np.array([secrets.randbits(62)])
        for batch in batches:
            for at in range(max(map(len, batch))):
                turn = {rank: each[at] for rank, each in enumerate(batch) if at < len(each)}
                own = self._computed(turn[team.rank]) if team.rank in turn else iter(())
                for first, end in layout.pieces:
                    progress(PURPOSE)
                    piece = next(own, None)
                    for rank, q in turn.items():
                        given = piece if rank == team.rank else None
                        self._keep(q, first, given, layout, team)
                        if is_saved:
                            copy = self._sent(given, [0] + [end] * team.size, team)
                            if team.rank == 0:
                                saved = {"factors": copy.view(float), "build": build}
                                self.cache.save(self._name(q, first, end), saved)

    def _read_cache(self, layout: Layout, team: Team, progress: Progress) -> bool:
        """Whether all is sound. The pieces of a block must be of one build, since the next one may
        factorise the metric in another way."""
        for q in layout.order:
            builds = set()
            for first, end in layout.pieces:
                progress(PURPOSE)
                saved = self.cache.load(self._name(q, first, end)) if team.rank == 0 else None
                builds.add(saved and tuple(saved.get("build", ())))
                if not team.broadcast(bool(saved) and len(builds) == 1, 0):
                    return False
                piece = saved["factors"].view(complex) if saved else None
                self._keep(q, first, piece, layout, team)
        return True

    def _keep(self, q: int, first: int, piece: Array | None, layout: Layout, team: Team) -> None:
        """Deal a piece, which one rank gives, to the ranks whose rows it has."""
        own = self._sent(piece, np.maximum(layout.cuts(q) - first, 0).tolist(), team)
        if own.size:
            self._shelf[q, first], self._rows[q, first] = own, own.shape[2]

    def _sent(self, piece: Array | None, cuts: list[int], team: Team) -> Array:
        """The rows from cuts[r] to cuts[r + 1] of the piece that one rank gives, on each rank r."""
        n_k, nao = len(self.mesh), self._layout.nao
        numbers = np.zeros((0, 0, 0)) if piece is None else piece.view(float)
        flat = team.exchange([numbers[:, :, low:high] for low, high in pairwise(cuts)])[0]
        return flat.view(complex).reshape(n_k, nao, -1, nao)

    def _computed(self, q: int) -> Iterator[Array]:
        """The pieces of one block, from PySCF's file."""
        nao, pieces, read = self._layout.nao, self._layout.pieces, self.fitting.sr_loop
        pairs = np.stack([self.kpts, self.kpts[self.mesh.plus(q)]], axis=1)
        rows = sum(len(real) for real, *_ in read(pairs[0]))
        for first, end in np.minimum(pieces, rows).tolist():
            piece = np.empty((len(pairs), nao, end - first, nao), complex)
            for k, pair in enumerate(pairs if end > first else ()):
                parts = read(pair, compact=False, aux_slice=(first, end))
                part = np.vstack([real + 1j * imaginary for real, imaginary, _ in parts])
                piece[k] = part.reshape(-1, nao, nao).swapaxes(0, 1)
            yield piece

    def _name(self, q: int, first: int, end: int) -> str:
        return f"factors_{q}" if end - first == self._layout.naux else f"factors_{q}_{first}_{end}"

    @property
    def _is_cached(self) -> bool:
        last = self._layout.pieces[-1]
        return all(self.cache.has(self._name(q, *last)) for q in self.mesh.transfers)
