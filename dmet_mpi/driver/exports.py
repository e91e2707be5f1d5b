"""The files of `output.files`, which the root writes once a run has converged."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dmet_mpi.checkpoint.folder import replacing
from dmet_mpi.common import Progress
from dmet_mpi.method.base import Method
from dmet_mpi.properties.orbitals import orbital_sets
from dmet_mpi.report.fcidump import write_fcidump
from dmet_mpi.systems.orbital_files import OrbitalSet, write_cube, write_molden

CUBES = 16  # of one set of orbitals; a Molden file has them all


def export(
    folder: Path, kinds: Sequence[str], method: Method[Any], state: Any, progress: Progress
) -> Iterator[str]:
    """Write the files, and yield their names."""
    low_level = method.low_level(state)
    for stem, impurity, constant in (
        method.hamiltonians(state, low_level) if "fcidump" in kinds else ()
    ):
        with replacing(folder / (name := f"{stem}.fcidump")) as path:
            write_fcidump(path, impurity, constant)
        yield name
    if not {"molden", "cube"} & set(kinds):
        return
    mol = low_level.hamiltonian.observables.basis_functions(low_level.mean_field)[0]
    cubes: list[str] = []
    for stem, sets in orbital_sets(method.electronic_state(state), low_level):
        if "molden" in kinds and sets[0].orbitals.size:
            with replacing(folder / (name := f"{stem}.molden")) as path:
                write_molden(path, mol, sets)
            yield name
        if "cube" in kinds and not (
            stem == "mean_field" and cubes
        ):  # those only for want of others
            cubes += (names := list(_cubes(folder / stem, mol, sets, progress)))
            yield from names


def _cubes(stem: Path, mol: Any, sets: list[OrbitalSet], progress: Progress) -> Iterator[str]:
    for spin, each in zip([""] if len(sets) == 1 else ["_alpha", "_beta"], sets, strict=True):
        for index in _most_active(each, 2 / len(sets)):
            progress("cube files")
            name = f"{stem.name}{spin}_{index + 1:03d}.cube"
            with replacing(stem.with_name(name)) as path:
                write_cube(path, mol, each.orbitals[:, index])
            yield name


def _most_active(orbitals: OrbitalSet, full: float) -> list[int]:
    """Those whose occupations are nearest to a half; among full and empty ones, the first of each,
    which in a cluster are the fragment's own."""
    filling = orbitals.occupations / full
    place = np.where(filling > 0.5, np.cumsum(filling > 0.5), np.cumsum(filling <= 0.5))
    order = np.lexsort((place, np.abs(filling - 0.5).round(6)))
    return sorted(k for k in order[:CUBES].tolist() if orbitals.orbitals[:, k].any())
