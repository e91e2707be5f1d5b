"""Fitted products of orbitals, from one pass over the three-centre integrals that keeps none.

Whatever uses them is a sum over the auxiliary functions P. So it takes them for one range of P
after the other, while the rest wait in the scratch folder.
"""

from collections.abc import Iterator

import numpy as np
from pyscf import gto

from dmet_mpi.common import Array, Progress
from dmet_mpi.integrals.streamed import OF_PIECES, StreamedIntegrals
from dmet_mpi.numerics.team import Team
from dmet_mpi.scratch import Shelf

PRECISION = 1e-10  # pairs of functions that overlap by less are left out
ROOM = 1.2e9  # bytes of one range, and likewise of what waits in the memory of all ranks


class DirectFit:
    """All members of the team make this together, and go through all that it yields."""

    def __init__(self, mol: gto.Mole, auxiliary: gto.Mole, team: Team, progress: Progress) -> None:
        self.team, self.progress, self.n_auxiliary = team, progress, auxiliary.nao
        self.integrals = StreamedIntegrals(mol, auxiliary, PRECISION, ROOM / OF_PIECES)
        self.integrals.team = team

    def factors(self, few: Array, many: Array, dtype: type) -> Iterator[tuple[slice, Array]]:
        """Ranges of P, each with L[i, p, P] for the orbitals i of `few` and p of `many`."""
        rounds = self.integrals.factors(few, many, self.progress)
        return self._ranges(rounds, (few.shape[1], many.shape[1]), dtype)

    def coefficients(self, few: Array, many: Array) -> Iterator[tuple[slice, Array]]:
        """Likewise c[i, p, P], with phi_i phi_p = sum_P c chi_P as nearly as the metric allows."""
        rounds = self.integrals.coefficients(few, many, self.progress)
        return self._ranges(rounds, (few.shape[1], many.shape[1]), float)

    def _ranges(
        self, rounds: Iterator[tuple[int, Array] | None], shape: tuple[int, int], dtype: type
    ) -> Iterator[tuple[slice, Array]]:
        team, naux, own = self.team, self.n_auxiliary, []
        width = int(ROOM / np.dtype(dtype).itemsize / max(shape[0] * shape[1], 1)) + 1
        ranges = [slice(start, min(start + width, naux)) for start in range(0, naux, width)]
        shelf = Shelf("the fitted products of orbitals", ROOM / team.size)
        for index, values in filter(None, rounds):
            own.append(index)
            for some in ranges:
                shelf[index, some.start] = values[:, some].astype(dtype)
        common = team.common if dtype is float else team.common_single
        for some in ranges:
            with common(*shape, some.stop - some.start) as found:
                for index in own:
                    found[index] = shelf.pop((index, some.start))
            yield some, found
        shelf.close()


def direct_memory(mol: gto.Mole, auxiliary: gto.Mole, products: int) -> tuple[float, float]:
    """For so many products of orbitals: the bytes that each rank needs, and those that the ranks
    of a node share."""
    nao, naux = mol.nao, auxiliary.nao
    own = 8.0 * (4 * nao * naux + 6 * nao**2) + min(8e8, 12.0 * nao**2 * naux)
    return own, 8.0 * naux**2 + 3 * min(ROOM, 8.0 * products * naux)
