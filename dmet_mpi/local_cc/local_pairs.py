"""The pairs of one fragment in a large molecule: the strong ones by MP2 within its domain, and
all that this misses from the response of the whole molecule.

What a domain misses lies far away, where exchange vanishes. So it is the direct term alone,
-int Tr Pi_x (Pi - Pi_domain) dw / 4 pi, with the fragment's own response Pi_x.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.embedding.cluster import Levels
from dmet_mpi.embedding.low_level import LowLevel
from dmet_mpi.local_cc.compressed import Compressed, LocalSpace, streamed_integrals
from dmet_mpi.local_cc.domains import OF_ROWS, Domain, weighted_rows
from dmet_mpi.local_cc.options import TheoryOptions
from dmet_mpi.local_cc.pair_densities import FAINT, NOISE, Canonical, Source
from dmet_mpi.local_cc.response import STRONG, Response
from dmet_mpi.local_cc.screening import WEIGHTS, Screening, screening_kernel
from dmet_mpi.local_cc.weak_pairs import Choice, choice_of
from dmet_mpi.numerics.subspace import leading
from dmet_mpi.orbitals.occupied import local_factor

# The least weight of a function in which the response of a fragment is kept, and that of its
# cluster, over `STRONG`. What the first leaves out is lost from the dispersion.
OF_OWN, OF_CLUSTER = 2e-3, 0.1


@dataclass(frozen=True)
class FragmentPairs:
    choice: Choice
    energy: float = 0.0  # the fragment's share of MP2
    missed: float = 0.0  # the part of that which is not from its domain's MP2


@dataclass(frozen=True)
class LocalPairs:
    channels: Sequence[Compressed]
    response: Response
    couplings: Sequence[Array]  # f_ia of each channel if there are singles, and otherwise none

    @classmethod
    def of(
        cls, low_level: LowLevel, canonical: Canonical, options: TheoryOptions, progress: Progress
    ) -> Self:
        """All ranks call this."""
        integrals, sites = streamed_integrals(low_level), low_level.hamiltonian.orbital_sites
        team, bases = integrals.team, low_level.mean_field.local_orbitals
        assert bases is not None
        spaces, couplings = [], []
        for spin, (o, v) in enumerate(zip(canonical.occupied, canonical.virtual, strict=True)):
            local = None if team.rank else local_factor(o.orbitals @ o.orbitals.T, sites)
            turn = o.orbitals.T @ team.broadcast(local, 0)
            spaces.append(LocalSpace(o, v, turn, bases[spin] if bases.ndim == 3 else bases))
            if options.has_singles:
                couplings.append(o.orbitals.T @ low_level.fock[spin] @ v.orbitals)
        integrals.open(progress)
        if options.has_clusters:  # whose integrals take another pass
            integrals.three.keep()
        channels = Compressed.of(spaces, integrals, OF_ROWS * options.threshold, progress)
        screens = options.has_clusters and options.screens_weak_pairs
        return cls(channels, Response.of(channels, screens, team, progress), couplings)

    def of_source(
        self, source: Source, options: TheoryOptions, progress: Progress
    ) -> FragmentPairs:
        spaces = [each.space for each in self.channels]
        whole = Canonical([x.occupied for x in spaces], [x.virtual for x in spaces])
        threshold = options.at(source.rung).threshold
        own = whole.own_directions(
            source.orbitals, NOISE if source.is_smooth else OF_ROWS * threshold
        )
        progress("choosing its domain")
        domain = Domain.of(self.channels, own, self.couplings, threshold)
        mp2 = domain.mp2(self.channels, self.couplings)
        wanted = {0: source} if options.has_clusters or not source.is_fragment else {}
        energies, densities = mp2.run(wanted, progress)
        choice = choice_of(mp2.canonical, source, energies, densities.get(0), options)
        if not source.is_fragment:
            return FragmentPairs(choice)
        strong = sum(map(np.vdot, mp2.canonical.projectors(source.orbitals), energies))
        own, inside = (
            mp2.canonical.own_directions(source.orbitals, FAINT),
            choice.inside(mp2.canonical),
        )
        missed, outer = self._beyond(domain, own, inside, progress)
        choice = replace(choice, natural=choice.natural.within(choice.counts[-1]))
        if options.has_clusters and options.screens_weak_pairs:
            choice = replace(choice, outer=choice.outer + outer)
        return FragmentPairs(choice, strong + missed, missed)

    def _beyond(
        self, domain: Domain, own: list[Array], inside: list[Array], progress: Progress
    ) -> tuple[float, Array]:
        """The direct energy that the domain misses, and what is to be added to the parts of the
        outer pairs. `own` and the cluster's orbitals `inside` are over the domain's."""
        progress("the pairs beyond its domain")
        channels, kernels = self.response.channels, self.response.kernels
        shares = [
            np.sum((local @ x) ** 2, axis=1) / OF_OWN
            + np.sum((local @ y) ** 2, axis=1) / OF_CLUSTER
            for local, x, y in zip(domain.local, own, inside, strict=True)
        ]
        rows = [weighted_rows(*each, STRONG)[0] for each in zip(channels, shares, strict=True)]
        functions = leading(np.vstack(rows), STRONG)[1].T.astype(np.float32)
        factors = [
            each.factors(local, None, functions)
            for each, local in zip(channels, domain.local, strict=True)
        ]
        levels = [each.space.virtual.mo_energy for each in channels]
        wide = _screening(factors, domain.occupied, levels)
        factors = [
            v.orbitals.T.astype("f4") @ x for v, x in zip(domain.virtual, factors, strict=True)
        ]
        narrow = _screening(factors, domain.occupied, [v.mo_energy for v in domain.virtual])
        mine, whole = wide.shared_responses(own), functions.T @ self.response.whole @ functions
        missed = _traced(narrow.shared_responses(own), narrow.responses()) - _traced(mine, whole)
        if kernels is None or not any(each.size for each in inside):
            return missed / 2, np.zeros(3)
        turns = [
            Levels.within(x, np.diag(o.mo_energy)).orbitals
            for x, o in zip(inside, domain.occupied, strict=True)
        ]
        within = [turn.T @ x for turn, x in zip(turns, own, strict=True)]
        wide, narrow = wide.within(turns), narrow.within(turns)
        cluster, part = wide.responses(), wide.shared_responses(within)
        inner = _traced(narrow.shared_responses(within), narrow.responses()) - _traced(
            part, cluster
        )
        screening = _traced(mine, functions.T @ kernels @ functions)
        screening -= _traced(part, np.array(list(map(screening_kernel, cluster))))
        return missed / 2, np.array([(missed - inner) / 2, 0.0, screening])


def _screening(
    factors: list[Array], occupied: Sequence[Levels], virtual: Sequence[Array]
) -> Screening:
    gaps = [upper - each.mo_energy[:, None] for each, upper in zip(occupied, virtual, strict=True)]
    return Screening(factors, gaps)


def _traced(first: Array, second: Array) -> float:
    """int Tr A B dw / 2 pi."""
    return float(WEIGHTS @ np.einsum("wpq,wpq->w", first, second, dtype=float))
