"""PySCF's range-separated density fitting, with its work shared among ranks.

Its `GDF` class builds every pair of k-points in one call, and offers no way to ask for fewer. So
this drives the builder behind it, which is not public: it is used only with the versions that it
was tested with. The lattice sums are shared by auxiliary shells, and the rest by q.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyscf

from dmet_mpi.common import Array, Progress
from dmet_mpi.numerics.team import Team
from dmet_mpi.symmetry.k_mesh import Mesh
from dmet_mpi.symmetry.shift_groups import flat_indices

TESTED = ("2.15.",)


def can_share() -> bool:
    return pyscf.__version__.startswith(TESTED)


def build_share(
    fitting: Any,
    mesh: Mesh,
    shares: Sequence[Sequence[int]],
    path: Path,
    team: Team,
    progress: Progress,
) -> None:
    """Write the blocks of this rank's q and -q to `path`, as `fitting.build` would write all."""
    from pyscf.pbc.df.rsdf_builder import _RSGDFBuilder

    closed = [np.union1d(each, mesh.opposite[list(each)]).astype(int) for each in shares]
    pairs = [_pairs(mesh, each) for each in closed]

    def is_own(kpt: Array) -> bool:
        point = (fitting.cell.get_scaled_kpts(kpt) * mesh.shape).round().astype(int)
        return bool(flat_indices(point[None], mesh.shape)[0] in closed[team.rank])

    class Builder(_RSGDFBuilder):
        def gen_int3c_kernel(self, *_: Any, **__: Any) -> Any:
            return lambda shells, *_: tuple(sums[:, :, _rows(fitting.cell, *shells[:2])])

        def outcore_auxe2(self, *arguments: Any, kk_idx: None) -> Any:
            return super().outcore_auxe2(*arguments, kk_idx=pairs[team.rank])

        def get_2c2e(self, kpts: Array) -> list[Array]:
            own = iter(super().get_2c2e(np.array(list(filter(is_own, kpts)))))
            return [next(own) if is_own(kpt) else np.eye(1) for kpt in kpts]

        def gen_uniq_kpts_groups(self, *arguments: Any, **keywords: Any) -> Iterator[Any]:
            for group in super().gen_uniq_kpts_groups(*arguments, **keywords):
                progress("density fitting, plane waves")
                yield from [group] * is_own(group[0])

    fitting.build(with_j3c=False)
    builder = Builder(fitting.cell, fitting.auxcell, fitting.kpts)
    builder.linear_dep_threshold = fitting.linear_dep_threshold
    compact = builder.build().rs_auxcell.compact_basis_cell()
    kernel = _RSGDFBuilder.gen_int3c_kernel(builder, "int3c2e", "s2", rs_auxcell=compact)
    sums = _lattice_sums(kernel, fitting.cell, fitting.auxcell, pairs, team, progress)
    if len(pairs[team.rank]):
        builder.make_j3c(str(path), j_only=len(mesh) == 1)


def _pairs(mesh: Mesh, transfers: Array) -> Array:
    """The pairs (k, k + q), numbered as by PySCF."""
    numbers = [len(mesh) * np.arange(len(mesh)) + mesh.plus(q) for q in transfers]
    return np.array(numbers, np.int32).ravel()


def _rows(cell: Any, first: int, end: int) -> slice:
    """The packed pairs a >= b with a in these shells."""
    return slice(*(int(a) * (int(a) + 1) // 2 for a in cell.ao_loc[[first, end]]))


def _lattice_sums(
    kernel: Any, cell: Any, auxiliary: Any, pairs: Sequence[Array], team: Team, progress: Progress
) -> Array:
    """The short-range part of (ab|P) for this rank's `pairs`: (real and imaginary, kk, ab, P)."""
    offsets, own = auxiliary.ao_loc, pairs[team.rank]
    cuts = np.abs(offsets[:, None] - np.linspace(0, offsets[-1], team.size + 1)).argmin(axis=0)
    sums = np.empty((2, len(own), _rows(cell, 0, cell.nbas).stop, offsets[-1]))
    for shell in range(cell.nbas):
        progress(f"density fitting, lattice sums, {100 * shell // cell.nbas}%")
        parts = [np.zeros(0)] * team.size
        if (low := cuts[team.rank]) < (high := cuts[team.rank + 1]):
            real, imaginary = kernel((shell, shell + 1, 0, shell + 1, low, high))
            imaginary = np.zeros_like(real) if imaginary is None else imaginary
            parts = [np.array([real[each], imaginary[each]]) for each in pairs]
        flat, counts = team.exchange(parts)
        targets = np.split(sums[:, :, _rows(cell, shell, shell + 1)], offsets[cuts[1:-1]], axis=3)
        for target, part in zip(targets, np.split(flat, counts.cumsum()[:-1]), strict=True):
            target[...] = part.reshape(target.shape)
    return sums
