"""The determinants of a large lattice impurity, of which each rank holds some rows."""

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.numerics.team import Team
from dmet_mpi.solvers.base import SLICES, Impurity, WaveFunction
from dmet_mpi.solvers.fci.hamiltonian import diagonal
from dmet_mpi.solvers.fci.on_site import FETCHED, OnSiteHamiltonian
from dmet_mpi.solvers.fci.rows import WIDTH, Rows
from dmet_mpi.solvers.fci.space import CiSpace
from dmet_mpi.solvers.fci.strings import strings


class SlicedSpace(CiSpace):
    """A `ci` is this rank's rows, with the strings of both spins in the order of `Sectors`."""

    key = SLICES + "ci"
    hamiltonian: OnSiteHamiltonian

    def __init__(self, impurity: Impurity, team: Team) -> None:
        self.impurity, self.team, self.is_tiny, self._orbitals = impurity, team, False, None
        self.hamiltonian = whole = OnSiteHamiltonian(impurity, team)
        self.shape, self.size = whole.shape, whole.alpha.size * whole.beta.size
        self._rows, self._spins = whole.rows, whole.spins
        self.offset = self._rows.own.start * self.shape[1]

    def report_to(self, progress: Progress) -> None:
        self.hamiltonian.progress = progress

    def own_share(self, wave_function: WaveFunction) -> WaveFunction:
        rest, (alpha, beta), own = dict(wave_function), self._spins, self._rows.own
        if "ci" in rest:  # whole and in PySCF's order, as in format 1
            ci = rest.pop("ci")[np.ix_(alpha.order[own], beta.order)]
            return rest | {self.key: ci}
        given = rest[self.key]
        held = Rows(self.team, np.r_[0, self.team.each(len(given)).cumsum()].astype(int))
        if np.array_equal(held.bounds, self._rows.bounds):
            return wave_function
        ci = np.empty(self.shape)
        for batch in self._rows.batches(WIDTH):
            ci[batch - own.start] = held.fetch(given, batch)
        return rest | {self.key: ci}

    def mean_field_ci(self) -> Array:
        pairs = zip(self._spins, self._canonical[[0, -1]], strict=True)
        alpha, beta = (spin.strings.determinant(orbitals)[spin.order] for spin, orbitals in pairs)
        return np.outer(alpha[self._rows.own], beta)

    def diagonal(self, h1: Array) -> Array:
        """In single precision: it only steers the search."""
        alpha, beta = (spin.occupations for spin in self._spins)
        energies = np.empty(self.shape, np.float32)
        for batch in self._rows.batches(8 * WIDTH):
            found = diagonal(h1, self.impurity.eri, alpha[batch], beta)
            energies[batch - self._rows.own.start] = found
        return energies.ravel()

    def _transposed(self, ci: Array) -> Array:
        return self._rows.transposed(ci)

    def _spin_squared(self, ci: Array) -> Array:
        """S- S+, through the states with one more alpha electron, in PySCF's order."""
        norb, n, order = self.impurity.norb, self.impurity.nelec[0], self._spins[0]
        more, own = strings(norb, n + 1), order.strings
        between = Rows.even(self.team, more.size)
        rows, columns = _inverted(more.size, *more.removal), own.removal
        raised = _flipped(
            ci, self._rows, between, *((order.place[a], sign) for a, sign in (rows, columns))
        )
        rows, columns = more.removal, _inverted(own.size, *own.removal)
        tables = ((a[:, order.order], sign[:, order.order]) for a, sign in (rows, columns))
        return _flipped(raised, between, self._rows, *tables)


def _inverted(size: int, address: Array, sign: Array) -> tuple[Array, Array]:
    """`Strings.removal` by the longer string."""
    (p, shorter), shape = np.nonzero(sign), (len(sign), size)
    addresses, signs = np.zeros(shape, int), np.zeros(shape)
    addresses[p, address[p, shorter]], signs[p, address[p, shorter]] = shorter, sign[p, shorter]
    return addresses, signs


def _flipped(ci: Array, source: Rows, target: Rows, *tables: tuple[Array, Array]) -> Array:
    """sum_p of the elements that the tables (p, rows) and (p, columns) point to, with signs."""
    (rows, row_signs), (columns, column_signs) = tables
    result = np.zeros((target.count, columns.shape[1]))
    for batch in target.batches(FETCHED):
        for p, block in enumerate(source.fetch(ci, rows[:, batch])):
            terms = block.take(columns[p], axis=1) * column_signs[p]
            result[batch - target.own.start] += row_signs[p, batch, None] * terms
    return result
