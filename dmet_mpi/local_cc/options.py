"""What a run with `dmet.theory` aims at, and how closely."""

from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array

STEPS = (9.0, 3.0, 1.0)  # the thresholds that each cluster is solved at, over the one that is asked
QUIET = 2e-5  # a tolerance that single precision still reaches, and that leaves 1e-7 hartree
LOOSE_RADIUS, WIDENING = 10.0, 1.7  # bohr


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
    is_rohf: bool = False  # the Fock matrices then couple occupied and virtual orbitals

    @property
    def is_exact(self) -> bool:
        return not self.threshold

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
        return self.threshold * np.array(STEPS)

    @property
    def radius(self) -> float:
        """Of a domain, in bohr. The error of its edge falls exponentially with it."""
        return LOOSE_RADIUS + WIDENING * max(float(np.log(1e-3 / self.threshold)), 0)

    @property
    def least_overlap(self) -> float:
        """The overlap's eigenvalue down to which exchange is fitted locally. The error of that fit
        grows as a basis nears dependence, and is here about a fifth of what `accuracy` allows."""
        return 1e-12 / self.threshold**2

    @property
    def dtype(self) -> np.dtype:
        """Single precision resolves a step down to about 1e-6."""
        return np.dtype(float if self.tolerance < 1e-5 else np.float32)
