"""The time and the memory that a run will come to, guessed before its mean field.

docs/clusters.md says how well these guesses hold. None of them changes a result.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dmet_mpi.local_cc.cost import RATE, Size
from dmet_mpi.local_cc.expected_clusters import expected_clusters
from dmet_mpi.local_cc.options import NORMAL, TheoryOptions
from dmet_mpi.local_cc.pair_densities import ROWS
from dmet_mpi.local_cc.selection import TRIVIAL, WORTH_OF_WHOLE
from dmet_mpi.method.setup import Setup
from dmet_mpi.systems.molecule.two_body import MoleculeTwoBody

WIDEST_FIT = 3000  # the auxiliary functions on the atoms of a cluster, about
LOOSER = 0.72  # the virtual orbitals of a cluster's first level, over those of its last
# Seconds for each three-centre integral, on the machine of `RATE`: in a restricted mean field, in
# the passes after it, and in the correction of the basis.
IN_MEAN_FIELD, AFTER_IT, IN_CORRECTION = 3e-7, 2e-7, 5e-7
OPEN_SHELL = 4.0  # the time of an unrestricted mean field, with its starts and its test, over that
IN_DOMAIN = 16.0  # seconds for the pairs and the integrals of a cluster of 100 orbitals
OF_ROWS = 60.0  # rows of compressed factors for an occupied orbital, over the root of V / O
ON_ROOT = 1.5e-8  # seconds that no other rank can share, over the cube of the orbitals
START = 2.0  # seconds


@dataclass(frozen=True)
class Forecast:
    setup: Setup
    options: TheoryOptions
    has_domains: bool

    @property
    def whole(self) -> Size:
        return Size.of_whole(self.setup.hamiltonian, len(self.setup.spins))

    @property
    def is_for_molecule(self) -> bool:
        """Of a crystal, only the one cluster of `exact` is known."""
        return isinstance(self.setup.hamiltonian.correlation_two_body, MoleculeTwoBody)

    @cached_property
    def _fragments(self) -> list[tuple[Size, float, float]]:
        if self.options.is_exact or not self.is_for_molecule or self.options.theory == "hf":
            return []
        return expected_clusters(self.setup, self.options.threshold)

    @cached_property
    def _solves(self) -> list[tuple[Size, float, float]]:
        """Each size with its seconds, and with how many of it are solved."""
        options, whole = self.options, [(self.whole, self.whole.seconds(self.options), 1.0)]
        if not options.has_natural_orbitals:
            return whole * options.has_clusters
        seconds = [
            size.seconds(options) + replace(size, virtual=LOOSER * size.virtual).seconds(options)
            for size, _, _ in self._fragments
        ]
        apart = np.dot(seconds, [count for _, count, _ in self._fragments])
        if seconds and options.may_merge and whole[0][1] <= WORTH_OF_WHOLE * max(apart, TRIVIAL):
            return whole
        return [(size, own, n) for (size, _, n), own in zip(self._fragments, seconds, strict=True)]

    @property
    def clusters(self) -> list[Size]:
        return [size for size, _, _ in self._solves]

    @property
    def n_solves(self) -> int:
        return round(sum(count for _, _, count in self._solves))

    def seconds(self, ranks: int) -> dict[str, float]:
        """Of each phase, by the clock, with one core for each of the ranks."""
        options, system, whole = self.options, self.setup.hamiltonian, self.whole
        useful = sum(size.useful_ranks(options) * count for size, _, count in self._solves)
        solves = sum(own * count for _, own, count in self._solves) / min(ranks, useful or 1)
        first, second = system.two_body, system.correlation_two_body
        if not (isinstance(first, MoleculeTwoBody) and isinstance(second, MoleculeTwoBody)):
            return {"clusters": solves}
        mean_field = IN_MEAN_FIELD * first.n_integrals * (OPEN_SHELL if whole.nspin > 1 else 1)
        pairs, ov = AFTER_IT * second.n_integrals * whole.nspin, whole.occupied * whole.virtual
        sizes = [(size.occupied + size.virtual, count) for size, _, count in self._fragments]
        if self.has_domains:
            pairs += IN_DOMAIN * whole.nspin**2 * sum(count * (n / 100) ** 4 for n, count in sizes)
        elif options.theory != "hf":
            densities = (
                100 * ov * whole.virtual**2 * options.has_clusters * sum(n for _, n in sizes)
            )
            pairs += whole.nspin**2 * (2 * ov**2 * second.n_auxiliary + densities) / RATE
        found = {
            "mean field": START + mean_field / ranks + ON_ROOT * whole.nspin * system.norb**3,
            "pairs": pairs / ranks,
            "clusters": solves,
        }
        if getattr(self.setup.settings.system, "basis_correction", False):
            alone = 5 * ON_ROOT * system.norb**3
            found["basis"] = IN_CORRECTION * whole.nspin * second.n_integrals / ranks + alone
        return {name: each for name, each in found.items() if each}

    @property
    def orbital_bytes(self) -> float:
        """Of all clusters, on the root."""
        columns = sum((size.occupied + size.virtual) * count for size, _, count in self._solves)
        return 16.0 * self.whole.nspin * self.setup.hamiltonian.norb * columns

    @property
    def cluster_functions(self) -> int:
        naux = self.setup.hamiltonian.correlation_two_body.n_auxiliary
        return min(naux, WIDEST_FIT) if self.has_domains else naux

    @property
    def pair_bytes(self) -> tuple[float, float, float]:
        """What each rank needs for the pairs, what a node has in common, and what the root adds."""
        whole, itemsize = self.whole, self.options.dtype.itemsize
        naux, ov = (
            self.setup.hamiltonian.correlation_two_body.n_auxiliary,
            whole.occupied * whole.virtual,
        )
        if self.has_domains:
            # A domain has about three times the orbitals of its cluster.
            o, v = np.max([(1, 1), *((x.occupied, x.virtual) for x, _, _ in self._fragments)], 0)
            o, v = min(3 * o, whole.occupied), min(3 * v, whole.virtual)
            own = 4.0 * whole.nspin * o * v * (8 * (ROWS + o) + 6 * min(naux, 3 * v))
            rows = OF_ROWS * (whole.virtual / max(whole.occupied, 1)) ** 0.5
            rows = min(rows * (NORMAL / self.options.threshold) ** 0.2, whole.virtual)
            strong = min(12 * whole.occupied, naux)  # see `Response`
            common = whole.nspin * whole.occupied * rows * (1.3 * whole.virtual + naux)
            return own + 60.0 * strong**2, 4.0 * common + 40.0 * strong**2, 0.0
        factors = whole.nspin * naux * ov  # L_ia, which the root makes alone
        own = 6 * itemsize * (ROWS + whole.occupied) * ov
        own += 8.0 * whole.nspin * self.setup.n_distinct * whole.virtual**2
        own += (
            4.0 * factors * self.options.has_natural_orbitals
        )  # the screening's own, and its work
        return own, itemsize * factors, 16.0 * factors
