"""The time and the memory of a cluster, from its sizes alone."""

from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.local_cc.options import TheoryOptions
from dmet_mpi.solvers.factorized.ccsd import LADDER_BYTES
from dmet_mpi.solvers.factorized.iteration import DIIS_SPACE
from dmet_mpi.systems.base import Hamiltonian

RATE = 7e10  # operations a second that the kernels reach on one core, in single precision
FACTORS = 3.0  # auxiliary functions for each orbital, as are left after the compression
KEPT = 40  # intermediates of one residual that are as large as the amplitudes
LEAST_SECONDS = 0.25  # of work for each rank of a team; less would not repay the exchanges
LEAST_VIRTUAL = 5  # orbitals for each rank of a team; with fewer, its matrix products are too thin


@dataclass(frozen=True)
class Size:
    occupied: float  # the mean over the channels
    virtual: float
    nspin: int

    @classmethod
    def of(cls, counts: Array) -> "Size":
        """`counts` (nspin, 2) are the numbers of occupied and of virtual orbitals."""
        occupied, virtual = np.mean(counts, axis=0)
        return cls(float(occupied), float(virtual), len(counts))

    @classmethod
    def of_whole(cls, hamiltonian: Hamiltonian, nspin: int) -> "Size":
        occupied = float(np.mean(hamiltonian.nelec))
        return cls(occupied, hamiltonian.norb - occupied, nspin)

    def seconds(self, options: TheoryOptions) -> float:
        """An estimate that decides which fragments are merged, so it depends on no machine."""
        o, v = self.occupied, self.virtual
        n, steps = o + v, 2.0 * np.log10(1 / options.tolerance)
        step = (o * n * v) ** 2 / 2 + 8 * (o * v) ** 3 + 5 * FACTORS * n * (o * v) ** 2
        ccsd = (steps * step + 2 * FACTORS * n**3 * v**2) * (1 if self.nspin == 1 else 3.5)
        # The constant stands for the permutations, which take as long as 80 more orbitals would.
        triples = 2 * (o * v) ** 3 * (n + 80) * self.nspin**3 if options.has_triples else 0.0
        return (ccsd + triples) * options.dtype.itemsize / 4 / RATE

    def useful_ranks(self, options: TheoryOptions) -> int:
        """How many ranks can share the solve."""
        return max(int(min(self.seconds(options) / LEAST_SECONDS, self.virtual / LEAST_VIRTUAL)), 1)

    def memory(self, options: TheoryOptions, naux: int, ranks: int = 1) -> float:
        """The bytes at the peak of the solve, on each of the `ranks` that share it."""
        o, v, itemsize = self.occupied, self.virtual, options.dtype.itemsize
        n, blocks = o + v, 2 * self.nspin - 1
        kept = naux if options.is_exact else min(naux, FACTORS * n)
        factors = self.nspin * n**2 * (4.0 * naux + 3 * itemsize * kept)
        ladder = min(LADDER_BYTES, itemsize * (n * v) ** 2 / 2 * self.nspin**2 / ranks)
        # Every rank holds eight arrays of amplitudes whole, and its slice of all others.
        ccsd = ladder + itemsize * blocks * (8 + (2 * DIIS_SPACE + 8) / ranks) * (o * v) ** 2
        if options.has_density:  # the multipliers' steps keep every intermediate of one residual
            ccsd += itemsize * (blocks * (6 + KEPT / ranks) * (o * v) ** 2 + 4 * kept * n**2)
        # A rank's slice is there twice at first.
        width = n + 4 * o + (n / ranks if ranks > 1 else 0)
        triples = itemsize * self.nspin**2 * o * v**2 * width if options.has_triples else 0.0
        return factors + max(ccsd, triples)
