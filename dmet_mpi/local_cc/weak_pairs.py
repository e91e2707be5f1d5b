"""The clusters that MP2 chooses, and the energy of the pairs that reach outside them.

A pair is outer if its first orbital is the fragment's and its second lies outside the occupied
orbitals of the cluster. Its energy is known in three parts: the direct and the exchange term of
MP2, and the screening of `screening.py`. `dmet.weak_weights` turn those into CCSD and (T).
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.embedding.cluster import Levels
from dmet_mpi.local_cc.natural_orbitals import NaturalOrbitals
from dmet_mpi.local_cc.options import TheoryOptions, Weights
from dmet_mpi.local_cc.pair_densities import FAINT, Canonical, PairDensities, Source, WholeMp2
from dmet_mpi.local_cc.screening import Screening
from dmet_mpi.numerics.team import ALONE, Team

# A fit says nothing far from its cases, as for pairs of equal spins alone, or where a gap closes.
# So CCSD and (T) are held below the first two of these, and (T) above the last. They are weights of
# the same three parts.
MOST, LEAST_OF_TRIPLES = np.array([[1.1, 0.7, 0.0], [0.4, 0.4, 0.0]]), (0.06, 0.06, 0.0)
OUTGROWN = 1.1  # a scan keeps a cluster's sizes until its threshold asks for this much more


@dataclass(frozen=True)
class Choice:
    """What MP2 says of one source."""

    natural: NaturalOrbitals
    counts: Array  # (level, nspin, 2), if it is a fragment
    outer: Array  # (3,): the parts of the energy of its outer pairs
    # The fragment also has a faint share of orbitals outside the cluster. This is its MP2 energy.
    faint: float = 0.0

    def inside(self, canonical: Canonical) -> list[Array]:
        """The occupied orbitals of a fragment's cluster, over the canonical ones."""
        spaces = zip(canonical.occupied, self.natural.orbitals, self.counts[-1, :, 0], strict=True)
        return [levels.orbitals.T @ own[:, :n] for levels, (own, _), n in spaces]


def choice_of(
    canonical: Canonical,
    source: Source,
    energies: list[Array],
    densities: PairDensities | None,
    options: TheoryOptions,
) -> Choice:
    """From the results of `WholeMp2.run`, and still without the screening. A source that has no
    `densities` gets no orbitals."""
    if densities is None:
        natural = NaturalOrbitals.none(len(energies), len(canonical.occupied[0].orbitals))
        return Choice(natural, natural.counts(options), np.zeros(3))
    natural = NaturalOrbitals.of_fragment(canonical, source, densities)
    projectors = canonical.projectors(source.orbitals)
    share = sum(map(np.vdot, projectors, energies))
    choice = Choice(
        natural, _counts(natural, source, options.at(source.rung), abs(share)), np.zeros(3)
    )
    if not (source.is_fragment and options.screens_weak_pairs):
        return choice
    outside = [np.eye(len(each)) - each @ each.T for each in choice.inside(canonical)]
    outer = [sum(map(np.vdot, outside, each)) for each in (densities.direct, densities.exchange)]
    directions = canonical.own_directions(source.orbitals, FAINT)
    tails = [p @ (q - x @ x.T) @ p for p, q, x in zip(outside, projectors, directions, strict=True)]
    return replace(choice, outer=np.r_[outer, 0.0], faint=float(sum(map(np.vdot, tails, energies))))


def choices(
    mp2: WholeMp2,
    sources: Mapping[int, Source],
    options: TheoryOptions,
    progress: Progress,
    team: Team = ALONE,
) -> tuple[list[Array], dict[int, Choice]]:
    """The energy matrices of `WholeMp2.run`, and the choice for each source. All members call
    this, and only the first gets them."""
    energies, densities = mp2.run(sources, progress, team)
    found = {
        index: choice_of(mp2.canonical, source, energies, densities[index], options)
        for index, source in (sources.items() if team.rank == 0 else ())
    }
    screened = [i for i in found if sources[i].is_fragment and options.screens_weak_pairs]
    inside = {index: found[index].inside(mp2.canonical) for index in screened}
    inside = team.broadcast({i: x for i, x in inside.items() if _is_a_part(x)}, 0)
    screenings = _outer_screening(mp2, sources, inside, progress, team) if inside else ()
    for index, screening in zip(inside if found else (), screenings, strict=False):
        found[index].outer[2] = screening
    return energies, found


def _counts(
    natural: NaturalOrbitals, source: Source, options: TheoryOptions, share: float
) -> Array:
    """The sizes that a nearby geometry has handed on are kept, so that a curve is smooth."""
    counts, kept = natural.counts(options, share), source.kept
    if kept is None:
        return counts
    suffices = source.is_fixed or np.all(counts[-1] <= OUTGROWN * kept[-1])
    return kept if suffices else np.maximum(kept, counts)


def _is_a_part(occupied: list[Array]) -> bool:
    return any(each.shape[1] < len(each) for each in occupied)


def _outer_screening(
    mp2: WholeMp2,
    sources: Mapping[int, Source],
    inside: Mapping[int, list[Array]],
    progress: Progress,
    team: Team,
) -> Array:
    """Each fragment's share of the screening by all electrons, less that by its cluster's."""
    canonical, screening = mp2.canonical, Screening.of(mp2.factors, mp2.gaps, team)
    whole, found = screening.energies(progress, team), np.zeros(len(inside))
    for place, index in list(enumerate(inside))[team.rank :: team.size]:
        occupied = [
            Levels.within(space, np.diag(levels.mo_energy)).orbitals
            for space, levels in zip(inside[index], canonical.occupied, strict=True)
        ]
        within = screening.within(occupied).energies(progress)
        own = canonical.own_directions(sources[index].orbitals, FAINT)
        for x, turn, everyone, cluster in zip(own, occupied, whole, within, strict=True):
            found[place] += np.vdot(x, (everyone - turn @ cluster @ turn.T) @ x)
    return team.sum(found)


def outer_energies(parts: Array, weights: Weights, triples: float = 0.0) -> Array:
    """CCSD and (T), from the direct term, the exchange term and the screening of some pairs.
    `triples` is their cluster's (T) over its CCSD."""
    *fitted, least = weights
    limits = np.array([[least, LEAST_OF_TRIPLES], MOST]) @ parts
    limits[0, 0] = min(limits[0, 0], 0.0)  # however strong the screening, correlation never repels
    return np.clip(fitted @ (parts * (1, triples, 1)), limits.min(axis=0), limits.max(axis=0))
