"""What a run with `dmet.theory` aims at, and how closely."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dmet_mpi.common import Array

NORMAL = 3e-4  # the threshold of that level, at which most constants were fitted
STEP = 3.0  # between the thresholds of two levels, and of two rungs
QUIET = 2e-5  # a tolerance that single precision still reaches, and that leaves 1e-7 hartree

Weights = Sequence[Sequence[float]]  # as `dmet.weak_weights` has them


def quiet(tolerance: float) -> float:
    """For an energy that enters a small difference."""
    return min(tolerance, QUIET)


@dataclass(frozen=True)
class TheoryOptions:
    theory: str  # "mp2", "ccsd" or "ccsd(t)"; around an active region also "hf"
    threshold: float  # on the natural orbitals' occupations; 0 for one cluster, with nothing cut
    tolerance: float  # on the norm of the last step of the amplitudes
    max_iterations: int
    domains: bool | None = None  # by default, they are used where they pay
    is_rohf: bool = False
    # Otherwise they stay at MP2, and are extrapolated with the rest.
    screens_weak_pairs: bool = True
    may_merge: bool = True
    weak_weights: Weights = ()
    has_density: bool = False
    is_kohn_sham: bool = False

    def at(self, rung: int) -> "TheoryOptions":
        """For a cluster that `dmet.target` has tightened so many times."""
        tolerance = max(self.tolerance / STEP**rung, quiet(self.tolerance))
        return replace(self, threshold=self.threshold / STEP**rung, tolerance=tolerance)

    @property
    def is_exact(self) -> bool:
        return not self.threshold

    @property
    def has_singles(self) -> bool:
        """Whether the Fock matrices couple occupied and virtual orbitals."""
        return self.is_rohf or self.is_kohn_sham

    @property
    def has_clusters(self) -> bool:
        return self.theory.startswith("ccsd")

    @property
    def has_natural_orbitals(self) -> bool:
        """Whether the threshold chooses the clusters, which are then known only after MP2."""
        return self.has_clusters and not self.is_exact

    @property
    def has_triples(self) -> bool:
        return self.theory == "ccsd(t)"

    @property
    def thresholds(self) -> Array:
        """One for each level, the loosest first."""
        return self.threshold * STEP ** np.arange(2 if self.screens_weak_pairs else 3)[::-1]

    @property
    def dtype(self) -> np.dtype:
        """Single precision resolves a step down to about 1e-6."""
        return np.dtype(float if self.tolerance < 1e-5 else np.float32)
