"""An update within the valence orbitals alone, which span the mean field's occupied ones.

The correlated occupations of the other orbitals are near 0, so a projector can only just match
them. They are left out: D stays empty there, and a bath has no more orbitals than the valence.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from dmet_mpi.common import Array, Progress, Saved
from dmet_mpi.dmet.state import State
from dmet_mpi.dmet.updates.base import Settled, Step, Update
from dmet_mpi.embedding.fragmentation import Fragmentation
from dmet_mpi.symmetry.translations import Translations


class ValenceOnly(Update):
    def __init__(
        self, fragmentation: Fragmentation, update: Callable[[Fragmentation], Update]
    ) -> None:
        super().__init__(fragmentation)
        valence = fragmentation.hamiltonian.valence
        cells = fragmentation.cells
        whole = fragmentation.mean_field
        assert valence is not None
        own, numbers = valence[cells.cell], valence.cumsum() - 1
        self._block: Any = (..., *np.ix_(valence, own))
        mean_field = replace(
            whole,
            **{name: getattr(whole, name)[self._block] for name in ("hcore", "fock", "density")},
            translations=Translations(
                numbers[cells.orbitals[..., own]], cells.signs[..., own], cells.twists
            ),
        )
        fragments = [
            numbers[each[valence[each]]] for each in fragmentation.fragments if valence[each].any()
        ]
        self.inner = update(
            replace(fragmentation, mean_field=mean_field, fragments=fragments, use_symmetry=False)
        )

    def step(
        self, state: State, fock: Array, rdm1: Array, settled: Settled, progress: Progress
    ) -> Step:
        block, inner = self._block, self._inside(state)
        step = self.inner.step(inner, fock[block], self._refilled(rdm1[block]), settled, progress)
        density, whole = np.zeros_like(state.density), state.mean_field.fock
        density[block], is_first = step.density, np.array_equal(step.fock, whole[block])
        return replace(step, density=density, fock=whole if is_first else fock)

    def correlation_potential(self, saved: Saved) -> Array:
        potential = super().correlation_potential(saved)
        potential[self._block] = self.inner.correlation_potential(saved)
        return potential

    def continuation(self, saved: Saved) -> Saved:
        return self.inner.continuation(saved)

    def warnings(self, state: State) -> list[str]:
        return self.inner.warnings(self._inside(state))

    def _inside(self, state: State) -> State:
        density, fock = state.density[self._block], state.fock[self._block]
        inner = self.inner.fragmentation.mean_field
        found = state.high_level and replace(
            state.high_level, rdm1=state.high_level.rdm1[self._block]
        )
        return replace(state, mean_field=inner, density=density, fock=fock, high_level=found)

    def _refilled(self, rdm1: Array) -> Array:
        """n -> n / (n + (1 - n) exp(-x)), for each natural occupation n of the blocks.

        The one number x is chosen so that the valence gets back the electrons that correlation has
        put into the other orbitals. Every occupation stays below 1.
        """
        fragmentation, blocks, result = self.inner.fragmentation, self.inner.blocks, rdm1.copy()
        for matrix, n in zip(
            result, fragmentation.nelec / fragmentation.cells.n_cells, strict=True
        ):
            filling, natural = np.linalg.eigh(
                blocks.unpack(blocks.pack(matrix[fragmentation.cells.cell]))
            )
            filling = _with_sum(filling.clip(1e-12, 1 - 1e-12), n)
            matrix[fragmentation.cells.cell] = (natural * filling) @ natural.T
        return result


def _with_sum(filling: Array, total: float) -> Array:
    from scipy.optimize import brentq  # its import takes longer than a small lattice's whole run

    def raised(log_factor: float) -> Array:
        return filling / (filling + (1 - filling) * np.exp(-log_factor))

    if not raised(-20).sum() < total < raised(20).sum():
        return filling
    return raised(brentq(lambda x: raised(x).sum() - total, -20, 20, xtol=1e-15))
