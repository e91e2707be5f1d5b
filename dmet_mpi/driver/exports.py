"""The files of `output.files`, which the root writes once a run has converged."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dmet_mpi.active.region import ACTIVE
from dmet_mpi.active.solve import natural_orbitals
from dmet_mpi.active.term import ActiveRoute
from dmet_mpi.checkpoint.folder import replacing
from dmet_mpi.common import Array
from dmet_mpi.dmet.loop import Loop
from dmet_mpi.dmet.state import State
from dmet_mpi.embedding.cluster import Cluster
from dmet_mpi.embedding.impurity import cluster_constant
from dmet_mpi.embedding.low_level import LowLevel
from dmet_mpi.report.fcidump import write_fcidump
from dmet_mpi.systems.orbital_files import OrbitalSet, write_cube, write_molden

CUBES = 16  # of one set of orbitals; a Molden file has them all


@dataclass(frozen=True)
class Exports:
    folder: Path
    kinds: Sequence[str]
    loop: Loop
    state: State
    is_rohf: bool

    def write(self) -> list[str]:
        """Returns the files' names."""
        low_level = self.loop.low_level(self.state)
        names = list(self._fcidumps(low_level)) if "fcidump" in self.kinds else []
        if {"molden", "cube"} & set(self.kinds):
            for stem, sets in self._orbital_sets(low_level):
                names += self._pictures(stem, sets)
        return names

    def _fcidumps(self, low_level: LowLevel) -> Iterator[str]:
        loop = self.loop
        found = loop.route.hamiltonians(loop.fragmentation, loop.pool, self.state, low_level)
        for index, embedded, h1 in found:
            impurity = embedded.impurity_by_itself(h1, self.is_rohf and index == ACTIVE)
            if index == ACTIVE and (spin := self._spin_of_region()) is not None:
                total = sum(impurity.nelec)
                impurity = replace(impurity, nelec=((total + spin) // 2, (total - spin) // 2))
            without_mu = impurity.h1 + (embedded.h1 - h1)[: len(impurity.h1)]
            with replacing(self.folder / (name := f"{_stem(index)}.fcidump")) as path:
                write_fcidump(path, impurity, cluster_constant(low_level, embedded, without_mu))
            yield name

    def _spin_of_region(self) -> int | None:
        return self.loop.route.region.spin if isinstance(self.loop.route, ActiveRoute) else None

    def _orbital_sets(self, low_level: LowLevel) -> Iterator[tuple[str, list[OrbitalSet]]]:
        """A cluster's are in the order of its FCIDUMP file, with the mean field's occupations."""
        state, occupancy = self.state, low_level.spins.occupancy
        local = self.loop.fragmentation.hamiltonian.observables.basis_functions(state.mean_field)[1]
        local = np.broadcast_to(local, (len(low_level.spins), *local.shape[-2:]))
        for index, basis in state.bases.items():
            cluster = Cluster.of(low_level, basis.orbitals, np.zeros(0, dtype=int))
            filling, levels = (np.einsum("spp->sp", m) for m in (cluster.density, cluster.fock))
            channels = zip(local @ basis.orbitals, occupancy * filling, levels, strict=True)
            yield _stem(index), [OrbitalSet(*each) for each in channels]
        if ACTIVE in state.bases:
            occupations, natural = natural_orbitals(state.bases[ACTIVE])
            yield "natural", [OrbitalSet(local[0] @ natural, occupations, 0 * occupations)]
        elif self.loop.route.has_rdms and state.high_level:
            rdm1 = low_level.cells.expand(state.high_level.rdm1)
            yield "natural", self._with_core(local, rdm1, -rdm1)
        if "molden" in self.kinds:
            density, fock = state.mean_field.density, state.mean_field.fock
            order = fock - 4 * np.linalg.norm(fock) * density  # which keeps ROHF's spaces apart too
            within = (
                density @ order @ density + (empty := np.eye(len(fock[0])) - density) @ fock @ empty
            )
            yield "mean_field", self._with_core(local, density, within, fock)

    def _with_core(
        self, local: Array, rdm1: Array, order: Array, fock: Array | None = None
    ) -> list[OrbitalSet]:
        """The frozen core, and then the eigenvectors of `order`. Without `fock`, levels are 0."""
        mean_field, sets = self.state.mean_field, []
        cores = local[..., :0] if mean_field.core_orbitals is None else mean_field.core_orbitals
        for spin, (turn, core) in enumerate(zip(np.linalg.eigh(order)[1], cores, strict=True)):
            n_core = core.shape[1]
            filling = np.r_[np.ones(n_core), np.diag(turn.T @ rdm1[spin] @ turn)]
            levels = np.zeros(len(filling))
            if fock is not None:
                levels[n_core:] = np.diag(turn.T @ fock[spin] @ turn)
                if mean_field.core_levels is not None:
                    levels[:n_core] = mean_field.core_levels[spin]
            orbitals = np.hstack([core, local[spin] @ turn])
            sets.append(OrbitalSet(orbitals, mean_field.spins.occupancy * filling, levels))
        return sets

    def _pictures(self, stem: str, sets: list[OrbitalSet]) -> Iterator[str]:
        observables = self.loop.fragmentation.hamiltonian.observables
        mol = observables.basis_functions(self.state.mean_field)[0]
        if "molden" in self.kinds and sets[0].orbitals.size:
            with replacing(self.folder / f"{stem}.molden") as path:
                write_molden(path, mol, sets)
            yield f"{stem}.molden"
        if "cube" not in self.kinds or stem == "mean_field":
            return
        for spin, each in zip([""] if len(sets) == 1 else ["_alpha", "_beta"], sets, strict=True):
            for index in _most_active(each, 2 / len(sets)):
                self.loop.pool.executor.progress("cube files")
                with replacing(
                    self.folder / (name := f"{stem}{spin}_{index + 1:03d}.cube")
                ) as path:
                    write_cube(path, mol, each.orbitals[:, index])
                yield name


def _most_active(orbitals: OrbitalSet, full: float) -> list[int]:
    """Those whose occupations are nearest to a half; among full and empty ones, the first of each,
    which in a cluster are the fragment's own."""
    filling = orbitals.occupations / full
    place = np.where(filling > 0.5, np.cumsum(filling > 0.5), np.cumsum(filling <= 0.5))
    order = np.lexsort((place, np.abs(filling - 0.5).round(6)))
    return sorted(k for k in order[:CUBES].tolist() if orbitals.orbitals[:, k].any())


def _stem(index: int) -> str:
    return "active" if index == ACTIVE else f"cluster_{index:03d}"
