"""How a crystal's tensors are cut into pieces for the ranks, and the bytes that this takes.

A block is L(k, k + q) for one q, as (k, a, P, b). J, K and the transformations are sums over q and
P, so a piece is some P of one block, with all k. The rows (q, P) are shared evenly among the ranks.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.symmetry.k_mesh import Mesh

PIECE = 2**26  # bytes that are read, sent or cached at a time
BATCH = 2**29  # bytes of the blocks that a rank has PySCF build at a time, or else one block
PYSCF_BUFFER = 1.8e9  # bytes of lattice sums that PySCF holds, unless one shell has more
HEADERS = 1e6  # bytes of HDF5's own in the temporary files


@dataclass(frozen=True)
class Layout:
    mesh: Mesh
    shells: Array  # the first orbital of each shell, and then the number of orbitals
    auxiliary_shells: Array  # the same for the auxiliary functions
    ranks: int = 1

    @classmethod
    def of(cls, cell: Any, auxiliary_basis: dict[str, Any], mesh: Mesh) -> "Layout":
        from pyscf.df import make_auxmol

        return cls(mesh, cell.ao_loc, make_auxmol(cell.to_mol(), auxiliary_basis).ao_loc)

    @property
    def nao(self) -> int:
        return int(self.shells[-1])

    @property
    def naux(self) -> int:
        """A block has fewer rows if the auxiliary functions are linearly dependent."""
        return int(self.auxiliary_shells[-1])

    @cached_property
    def order(self) -> list[int]:
        """All q. The ranks take turns, which spreads the cheaper blocks with q = -q among them."""
        transfers = self.mesh.transfers
        return [q for rank in range(self.ranks) for q in transfers[rank :: self.ranks]]

    @cached_property
    def pieces(self) -> list[tuple[int, int]]:
        """The first and the end P of each piece of a block. They do not depend on the ranks."""
        count = min(math.ceil(self.block_bytes / PIECE), self.naux)
        return list(pairwise(self.naux * k // count for k in range(count + 1)))

    def cuts(self, q: int) -> Array:
        """Rank r holds the P of this block from cuts[r] to cuts[r + 1]."""
        rows = len(self.order) * self.naux * np.arange(self.ranks + 1) // self.ranks
        return np.clip(rows - self.order.index(q) * self.naux, 0, self.naux)

    @cached_property
    def batches(self) -> list[list[list[int]]]:
        """The q that are built at a time, by step and rank. A rank builds those that begin in its
        own rows, so that few rows have to move."""
        starts = -(-len(self.order) * np.arange(self.ranks + 1) // self.ranks)
        shares = [self.order[first:end] for first, end in pairwise(starts)]
        size = max(int(BATCH // self.block_bytes), 1)
        steps = range(0, len(shares[0]), size)
        return [[share[first : first + size] for share in shares] for first in steps]

    def pair_rows(self, first: int, end: int) -> slice:
        """The packed pairs a >= b with a in these shells."""
        return slice(*(int(a) * (int(a) + 1) // 2 for a in self.shells[[first, end]]))

    @property
    def shell_cuts(self) -> range:
        """The limits of the shells whose lattice sums a batch has in memory at a time."""
        n_shells = len(self.shells) - 1
        return range(0, n_shells + 1, n_shells if self.block_bytes <= BATCH else 1)

    def sum_cuts(self, shell: int) -> Array:
        """The auxiliary shells of this shell's lattice sums, as limits (step, rank + 1)."""
        rows = self.pair_rows(shell, shell + 1)
        size = 16.0 * len(self.mesh) ** 2 * (rows.stop - rows.start) * self.naux
        steps = min(math.ceil(size / self.ranks / (2 * PIECE)), len(self.auxiliary_shells))
        even = np.linspace(0, self.naux, steps * self.ranks + 1)
        cuts = np.abs(self.auxiliary_shells[:, None] - even).argmin(axis=0)
        return cuts[self.ranks * np.arange(steps)[:, None] + np.arange(self.ranks + 1)]

    @property
    def block_bytes(self) -> float:
        return 16.0 * len(self.mesh) * self.naux * self.nao**2

    @property
    def piece_bytes(self) -> float:
        return self.block_bytes / self.naux * math.ceil(self.naux / len(self.pieces))

    @property
    def share_bytes(self) -> float:
        """The most that a rank holds."""
        return self.block_bytes / self.naux * math.ceil(len(self.order) * self.naux / self.ranks)

    def building_memory(self, in_batches: bool) -> float:
        """The lattice sums in PySCF's buffers or on their way between ranks. Its public class
        holds those of all pairs of k-points, and a batch those of its q and -q."""
        n_k, rows = len(self.mesh), np.diff(self.shells * (self.shells + 1.0) / 2)
        row = 16.0 * self.naux
        plane_waves = min(2 * self.block_bytes, 3 * n_k * row * rows.max() + 1e9)
        if not in_batches:
            whole, shell = n_k**2 * row * rows.sum(), n_k**2 * row * rows.max()
            return max(min(whole, max(PYSCF_BUFFER, shell)), plane_waves)
        pairs = min(2 * len(self.batches[0][0]), n_k) * n_k
        buffer = pairs * row * (rows.sum() if len(self.shell_cuts) == 2 else rows.max())
        widths = np.diff(self.auxiliary_shells[self.sum_cuts(int(rows.argmax()))])
        own = min(2 * math.ceil(len(self.order) / self.ranks), n_k) * n_k
        sent, taken = n_k**2 * widths.max(), own * widths.sum(axis=1).max()
        shelved = min(PIECE, own * row * rows.sum())
        return shelved + max(buffer, plane_waves, 32 * rows.max() * (sent + taken))

    def file_bytes(self, blocks: int) -> float:
        """PySCF's tensors for so many q and their -q, and as much again for its lattice sums."""
        halves = min(2 * blocks, len(self.mesh)) * (1 + 1 / self.nao) / 2
        return 2 * halves * self.block_bytes / (1 + (len(self.mesh) == 1)) + HEADERS

    def building_scratch(self, rank: int, spilled: float) -> float:
        """The peak of a build in batches, beside PySCF's files for one batch. The lattice sums of
        the others wait on the disk, and make way for the `spilled` bytes a block at a time."""
        counts = [len(batch[rank]) for batch in self.batches]
        if not counts[0]:
            return spilled
        waiting = self.file_bytes(sum(counts)) / 2 + min(spilled, self.block_bytes)
        return max(waiting, spilled) + self.file_bytes(counts[0])
