"""The factors L_ia^P of a large molecule, in a memory that grows as the square of its size.

A local orbital i has products with only a few combinations of the virtual orbitals, however large
the molecule is. Those are its orbital-specific virtuals (Yang et al., JCP 134, 044123), here the
singular vectors of its factors:

    L[i, a, P] = sqrt(D_a) sum_x U[x, a] R[x, P], over the rows x of the orbital i

D_a is the level of a over the mean occupied one. With it, the weight |R_x|^2 of a row is the
strength with which that excitation responds to a field. P runs over the whole auxiliary basis.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.embedding.cluster import Levels
from dmet_mpi.embedding.low_level import LowLevel
from dmet_mpi.integrals.metric import orthonormalizer
from dmet_mpi.integrals.products import RIDGE, fitted_on, functions_on
from dmet_mpi.integrals.shell_pairs import atom_of_each
from dmet_mpi.integrals.streamed import StreamedIntegrals
from dmet_mpi.numerics.subspace import leading
from dmet_mpi.orbitals.occupied import populations
from dmet_mpi.systems.molecule.two_body import MoleculeTwoBody

LEAST_GAP = 0.3  # hartree, for D_a
# U is found in the fit on those atoms whose functions overlap i, in the sum of squares, by this
# times the least weight or more. Populations would leave out ghosts.
NEAR = 300.0


def streamed_integrals(low_level: LowLevel) -> StreamedIntegrals:
    two_body = low_level.hamiltonian.two_body
    assert isinstance(two_body, MoleculeTwoBody) and isinstance(
        two_body.integrals, StreamedIntegrals
    )
    return two_body.integrals


@dataclass(frozen=True)
class LocalSpace:
    """The orbitals of one channel. Each is given over the local orbitals of the embedding."""

    occupied: Levels
    virtual: Levels
    turn: Array  # (canonical, local): the local occupied orbitals
    basis: Array  # (nao, norb): the local orbitals of the embedding

    @property
    def scale(self) -> Array:
        """sqrt(D_a)."""
        mean = self.occupied.mo_energy.sum() / max(len(self.occupied.mo_energy), 1)
        return np.sqrt(np.maximum(self.virtual.mo_energy - mean, LEAST_GAP))


@dataclass(frozen=True)
class Compressed:
    """The rows come orbital by orbital, each one's by falling weight."""

    space: LocalSpace
    owners: Array  # the orbital of each row
    weights: Array
    virtual: Array  # U
    auxiliary: Array  # R

    @cached_property
    def starts(self) -> Array:
        return np.searchsorted(self.owners, np.arange(self.space.turn.shape[1] + 1))

    def rows(self, orbital: int) -> slice:
        """Those of one orbital. Rounding may have left its last ones without a weight."""
        first, end = self.starts[orbital : orbital + 2]
        return slice(first, first + np.count_nonzero(self.weights[first:end] > 0))

    def factors(self, occupied: Array, virtual: Array | None, auxiliary: Array) -> Array:
        """L[j, b, Q] for combinations (local i, j) of the occupied orbitals, (a, b) of the virtual
        ones or else all of those, and (P, Q) of the auxiliary functions."""
        scale = self.space.scale.astype(np.float32)
        used = np.flatnonzero(occupied.any(axis=1)).tolist()
        right = scale if virtual is None else (scale[:, None] * virtual).astype(np.float32)
        found = np.empty((len(used), right.shape[-1], auxiliary.shape[1]), np.float32)
        for result, rows in zip(found, map(self.rows, used), strict=True):
            left = self.virtual[rows] * right if virtual is None else self.virtual[rows] @ right
            np.matmul(left.T, self.auxiliary[rows] @ auxiliary, out=result)
        return np.tensordot(occupied[used].T.astype(np.float32), found, 1)

    @classmethod
    def of(
        cls,
        spaces: Sequence[LocalSpace],
        integrals: StreamedIntegrals,
        least: float,
        progress: Progress,
    ) -> list[Self]:
        """For each channel, with the rows whose weight is above `least`. All ranks call this, and
        those of a node have the result in common."""
        team, auxiliary = integrals.team, integrals.auxiliary
        local = [each.occupied.orbitals @ each.turn for each in spaces]
        orbitals = np.hstack([x.basis @ c for x, c in zip(spaces, local, strict=True)])
        channels = np.repeat(range(len(spaces)), [c.shape[1] for c in local])
        overlaps = team.product(integrals.mol.intor("int1e_ovlp"), orbitals)
        shares = populations(overlaps, atom_of_each(integrals.mol))
        virtuals = [team.product(x.basis, x.virtual.orbitals / x.scale) for x in spaces]
        fit, own = orthonormalizer(auxiliary, team, progress, RIDGE), {}
        for found in integrals.rows(orbitals, progress):
            if found:
                (index, raw), virtual = found, virtuals[channels[found[0]]]
                atoms = np.flatnonzero(shares[:, index] > NEAR * least)
                near = fitted_on(auxiliary, atoms, raw[functions_on(auxiliary, atoms)], progress)
                directions = leading((near @ virtual).astype(np.float32), least)[1]
                rows = fit(raw.dot(virtual @ directions.T).T)
                weights, turn = np.linalg.eigh(-rows @ rows.T)
                own[index] = -weights, *((turn.T @ x).astype("f4") for x in (directions, rows))
        counts: Array = np.zeros(len(channels))
        counts[list(own)] = [len(each[0]) for each in own.values()]
        counts, result = team.sum(counts).astype(int), []
        for spin, space in enumerate(spaces):
            members = np.flatnonzero(channels == spin)
            starts, widths = np.r_[0, counts[members].cumsum()], (len(space.scale), auxiliary.nao)
            with (
                team.common(starts[-1]) as weights,
                team.common_single(starts[-1], widths[0]) as virtual,
                team.common_single(starts[-1], widths[1]) as rows,
            ):
                for place, index in enumerate(members.tolist()):
                    for array, part in zip(
                        (weights, virtual, rows), own.pop(index, ()), strict=False
                    ):
                        array[starts[place] : starts[place + 1]] = part
            owners = np.repeat(np.arange(len(members)), counts[members])
            result.append(cls(space, owners, weights, virtual, rows))
        return result
