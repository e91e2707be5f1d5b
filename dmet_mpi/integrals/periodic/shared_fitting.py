"""PySCF's range-separated density fitting, with its work shared among ranks.

Its `GDF` class builds every pair of k-points in one call, and offers no way to ask for fewer. So
this drives the builder behind it, which is not public: it is used only with the versions that it
was tested with. The lattice sums are shared by auxiliary shells, and the rest by q.
The sums wait on a shelf, from which the builder takes those of a batch of q at a time.
"""

from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from itertools import pairwise, product
from typing import Any

import numpy as np
import pyscf

from dmet_mpi.common import Array, Progress
from dmet_mpi.integrals.periodic import layout as sizes
from dmet_mpi.integrals.periodic.layout import Layout
from dmet_mpi.numerics.team import Team
from dmet_mpi.scratch import Shelf, scratch_folder
from dmet_mpi.symmetry.k_mesh import Mesh
from dmet_mpi.symmetry.shift_groups import flat_indices

TESTED = ("2.15.",)
PURPOSE = "density fitting"


def can_share() -> bool:
    return pyscf.__version__.startswith(TESTED)


def build_batches(
    fitting: Any, layout: Layout, team: Team, progress: Progress
) -> Generator[list[list[int]], None, None]:
    """Yield each of `layout.batches`, while `fitting` can read this rank's blocks of it."""
    from pyscf.pbc.df.rsdf_builder import _RSGDFBuilder

    fitting.build(with_j3c=False)
    builder = _builder(fitting, layout, progress).build()
    compact = builder.rs_auxcell.compact_basis_cell()
    kernel = _RSGDFBuilder.gen_int3c_kernel(builder, "int3c2e", "s2", rs_auxcell=compact)
    with closing(Shelf(PURPOSE, sizes.PIECE)) as sums:
        _lattice_sums(kernel, layout, sums, team, progress)
        del kernel
        for step, batch in enumerate(layout.batches):
            if not (own := batch[team.rank]):
                yield batch
                continue
            with scratch_folder(PURPOSE, layout.file_bytes(len(own))) as folder:
                path, builder.own = str(folder / "tensors.h5"), _closed(layout.mesh, own)
                with pyscf.lib.H5TmpFile(str(folder / "sums.h5"), "w") as builder.swap:
                    _write_sums(builder, layout, sums, step)
                    builder.make_j3c(path, j_only=len(layout.mesh) == 1)
                (folder / "sums.h5").unlink()
                fitting._cderi = path  # PySCF's documented way to read them from a file
                yield batch


def _builder(fitting: Any, layout: Layout, progress: Progress) -> Any:
    """It writes the blocks of the q in its `own`, from the lattice sums in its file `swap`."""
    from pyscf.pbc.df.rsdf_builder import _RSGDFBuilder

    mesh = layout.mesh

    class Builder(_RSGDFBuilder):
        def is_own(self, kpt: Array) -> bool:
            point = (self.cell.get_scaled_kpts(kpt) * mesh.shape).round().astype(int)
            return bool(flat_indices(point[None], mesh.shape)[0] in self.own)

        def outcore_auxe2(self, *_: Any, **__: Any) -> Any:
            return self.swap

        def get_2c2e(self, kpts: Array) -> list[Array]:
            own = iter(super().get_2c2e(np.array(list(filter(self.is_own, kpts)))))
            return [next(own) if self.is_own(kpt) else np.eye(1) for kpt in kpts]

        def gen_uniq_kpts_groups(self, *arguments: Any, **keywords: Any) -> Iterator[Any]:
            for group in super().gen_uniq_kpts_groups(*arguments, **keywords):
                progress("density fitting, plane waves")
                yield from [group] * self.is_own(group[0])

    builder = Builder(fitting.cell, fitting.auxcell, fitting.kpts)
    builder.linear_dep_threshold = fitting.linear_dep_threshold
    return builder


def _closed(mesh: Mesh, transfers: list[int]) -> Array:
    """These q and their -q."""
    return np.union1d(transfers, mesh.opposite[transfers]).astype(int)


def _pairs(mesh: Mesh, transfers: Array) -> Array:
    """The pairs (k, k + q), numbered as by PySCF."""
    numbers = [len(mesh) * np.arange(len(mesh)) + mesh.plus(q) for q in transfers]
    return np.array(numbers, np.int32).ravel()


def _lattice_sums(kernel: Any, layout: Layout, sums: Shelf, team: Team, progress: Progress) -> None:
    """Shelve the short-range part of (ab|P) for this rank's pairs of k-points, as (real and
    imaginary, kk, ab, P). The keys are the batch, the shell of a, and the step in P."""
    mesh, n_shells = layout.mesh, len(layout.shells) - 1
    by_batch = [[_pairs(mesh, _closed(mesh, own)) for own in batch] for batch in layout.batches]
    pairs = [np.concatenate(each) for each in zip(*by_batch, strict=True)]
    ends = np.cumsum([len(batch[team.rank]) for batch in by_batch])
    for shell in range(n_shells):
        rows = layout.pair_rows(shell, shell + 1)
        shape = 2, ends[-1], rows.stop - rows.start
        for step, cuts in enumerate(layout.sum_cuts(shell)):
            progress(f"density fitting, lattice sums, {100 * shell // n_shells}%")
            shells = shell, shell + 1, 0, shell + 1, *cuts[team.rank : team.rank + 2]
            flat, counts = team.exchange(_parts(kernel, shells, pairs))
            widths = np.diff(layout.auxiliary_shells[cuts])
            parts = zip(np.split(flat, counts.cumsum()[:-1]), widths, strict=True)
            by_rank = [np.split(part.reshape(*shape, n), ends[:-1], axis=1) for part, n in parts]
            for batch, columns in enumerate(zip(*by_rank, strict=True)):
                sums[batch, shell, step] = np.concatenate(columns, axis=3)


def _parts(kernel: Any, shells: tuple[int, ...], pairs: Sequence[Array]) -> list[Array]:
    """The sums over these shells, for each rank's pairs of k-points."""
    if shells[-2] == shells[-1]:
        return [np.zeros(0)] * len(pairs)
    real, imaginary = kernel(shells)
    imaginary = np.zeros_like(real) if imaginary is None else imaginary
    parts = [np.empty((2, len(each), *real.shape[1:])) for each in pairs]
    for part, each in zip(parts, pairs, strict=True):
        real.take(each, axis=0, out=part[0], mode="clip")  # the default mode makes a copy
        imaginary.take(each, axis=0, out=part[1], mode="clip")
    return parts


def _write_sums(builder: Any, layout: Layout, sums: Shelf, batch: int) -> None:
    """Move a batch's sums from the shelf into the builder's file, with those of pairs of diffuse
    functions added. PySCF's `outcore_auxe2` does so with buffers for all pairs of k-points."""
    swap, pairs = builder.swap, _pairs(layout.mesh, builder.own)
    diffuse = builder.rs_cell.smooth_basis_cell().nao if builder.exclude_dd_block else 0
    if diffuse:
        merge = builder.rs_cell.merge_diffused_block("s2")
        size = 16 * layout.naux * diffuse**2
        step = len(pairs) if size * len(layout.mesh) <= sizes.BATCH else sizes.BATCH // size + 1
        for first in range(0, len(pairs), step):
            builder._outcore_dd_block(swap, kk_idx=pairs[first : first + step])
    n_shells = len(layout.shells) - 1
    shape = layout.pair_rows(0, n_shells).stop, layout.naux
    for first, end in pairwise(layout.shell_cuts):
        rows = layout.pair_rows(first, end)
        values = np.empty((2, len(pairs), rows.stop - rows.start, layout.naux))
        for shell in range(first, end):
            own = layout.pair_rows(shell, shell + 1)
            target = values[:, :, own.start - rows.start : own.stop - rows.start]
            for step, cuts in enumerate(layout.sum_cuts(shell)):
                low, high = layout.auxiliary_shells[cuts[[0, -1]]]
                target[..., low:high] = sums.pop((batch, shell, step))
        for (part, name), (at, pair) in product(enumerate(("j3cR", "j3cI")), enumerate(pairs)):
            if part == 0 or pair:  # the pair of Gamma with itself is real
                if diffuse:
                    merge(values[part, at], swap[f"{name}-dd/{pair}"], (first, end, 0, n_shells))
                swap.require_dataset(f"{name}/{pair}", shape, float)[rows] = values[part, at]
        del values, target  # or two would be held at once
