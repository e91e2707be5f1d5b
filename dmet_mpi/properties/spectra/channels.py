"""A lattice's propagators, each with its Fermi level at zero."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from weakref import WeakKeyDictionary

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.embedding.electronic_state import ElectronicState
from dmet_mpi.embedding.self_energy import LocalSelfEnergy
from dmet_mpi.properties.spectra.propagator import Propagator
from dmet_mpi.symmetry.translations import Translations
from dmet_mpi.systems.lattice.hamiltonian import Lattice

# Electrons an orbital. The self-energy is approximate, so an insulator's bands hold this much too
# many or too few, which must not move its Fermi level into a band.
SURPLUS = 0.01
UNPAIRED = 1e-3  # over the hopping: the largest anomalous part of f + Sigma without pairs


@dataclass(frozen=True)
class Channels:
    """One for both spins, or one for each. Under pairing each has one spin's electrons in its even
    orbitals, and the other's holes."""

    propagators: list[Propagator]
    fermi_levels: list[float]  # the energies that have become zero

    @cached_property
    def edges(self) -> list[tuple[float, float]]:
        return [each.edges() for each in self.propagators]

    @cached_property
    def gap(self) -> float | None:
        """E(N + 1) + E(N - 1) - 2 E(N). If the two spins have no gap in common, the smaller one."""
        lower, upper = (np.array(self.edges) + np.array(self.fermi_levels)[:, None]).T
        common = upper.min() - lower.max()
        gap = common if common > 0 else (upper - lower).min()
        return float(max(gap, 0.0)) if np.isfinite(gap) else None


_known = WeakKeyDictionary[ElectronicState, Channels]()


def channels_of(state: ElectronicState) -> Channels:
    if state not in _known:
        _known[state] = _channels(state)
    return _known[state]


def _channels(state: ElectronicState) -> Channels:
    fragmentation, sigma = state.fragmentation, state.self_energy
    whole, cells, spins = fragmentation.hamiltonian, fragmentation.cells, fragmentation.spins
    assert sigma is not None and isinstance(whole, Lattice)
    fock = sigma.fock
    if len(sigma.parts[0].orbitals) == whole.norb:
        fock, cells = cells.expand(fock), whole.symmetry.without_translations()
    found = [
        Propagator(
            whole.interaction.torus,
            cells,
            matrix,
            [each for each in sigma.parts.values() if each.channel == channel],
            whole.model.hopping_unit,
            whole.model.is_folded,
            spins.is_paired,
        )
        for channel, matrix in enumerate(fock)
    ]
    counts, starts = fragmentation.counts / cells.n_cells, sigma.fermi_levels
    if spins.is_paired:
        return _paired(found[0], counts, float(starts[0]))
    return _filled(found, counts.tolist(), starts.tolist())


def _filled(found: list[Propagator], counts: list[float], starts: list[float]) -> Channels:
    """Two spins that have a gap in common get its middle as their Fermi level."""
    levels = [_fermi_level(*each) for each in zip(found, counts, starts, strict=True)]
    edges = [
        np.add(x.shifted(level).edges(), level) for x, level in zip(found, levels, strict=True)
    ]
    lower, upper = np.transpose(edges)
    if lower.max() < upper.min():
        lower, upper = (np.full(len(found), x) for x in (lower.max(), upper.min()))
    levels = np.where(np.isfinite(lower - upper), (lower + upper) / 2, levels).tolist()
    return Channels([x.shifted(level) for x, level in zip(found, levels, strict=True)], levels)


def _fermi_level(propagator: Propagator, count: float, start: float) -> float:
    """For bands that can be filled whole, first try the gap of f + Sigma, and then the impurity's
    own, which is where a paramagnetic Mott insulator has it."""
    if (bands := round(count)) == count:
        levels, level = np.zeros(0), start
        for _ in range(4 * (0 < bands < propagator.size)):
            levels = propagator.levels(level)
            level = (levels[:, bands - 1].max() + levels[:, bands].min()) / 2
        is_gapped = (
            levels.size and (np.sum(propagator.levels(level) < level, axis=1) == bands).all()
        )
        for each in [level, start] if is_gapped else [start]:
            if abs(propagator.shifted(each).charge() - count) < SURPLUS * propagator.size:
                return float(each)
    return _root(propagator, count, start)


def _root(propagator: Propagator, charge: float, start: float) -> float:
    """The chemical potential that gives a cell this charge."""
    from scipy.optimize import brentq  # slow to import

    @cache
    def excess(potential: float) -> float:
        error = propagator.shifted(potential).charge() - charge
        return error if abs(error) > 1e-4 * propagator.size else 0.0

    near, far = start, start - 0.2 * propagator.unit * np.sign(excess(start))
    while excess(near) * excess(far) > 0:
        near, far = far, far + 3 * (far - near)
    return brentq(excess, near, far, xtol=1e-5 * propagator.unit) if excess(near) else near


def _paired(both: Propagator, counts: Array, zero: float) -> Channels:
    """Where the pairs have died out, the two spins are channels of their own."""
    both = replace(replace(both, is_paired=False).shifted(zero), is_paired=True)
    matrices = both.blocks + both.sigma(np.array([0.3j * both.unit]))
    if np.abs(matrices[:, ::2, 1::2]).max() < UNPAIRED * both.unit:
        electrons = [counts[0], both.size // 2 - counts[1]]
        return _filled([_electrons(x) for x in (both, _mirrored(both))], electrons, [0.0, 0.0])
    both = both.shifted(_root(both, counts[0] - counts[1], 0.0))
    return Channels([both, _mirrored(both)], [0.0, 0.0])


def _mirrored(both: Propagator) -> Propagator:
    """With the roles of the two spins exchanged."""
    rows, columns = np.arange(len(both.fock)) ^ 1, np.arange(both.size) ^ 1
    parts = []
    for each in both.parts:
        turned = each.moved(each.orbitals, np.eye(n := len(each.orbitals))[np.arange(n) ^ 1], 0)
        static, couplings = -turned.static.conj(), turned.couplings.conj()
        parts.append(LocalSelfEnergy(0, each.orbitals, static, -each.levels, couplings))
    return replace(both, fock=-both.fock[np.ix_(rows, columns)].conj(), parts=parts)


def _electrons(both: Propagator) -> Propagator:
    """The even orbitals alone."""
    old, parts = both.cells, []
    cells = Translations(
        old.orbitals[..., ::2] // 2, old.signs[..., ::2], old.twists, old.is_complex
    )
    for each in both.parts:
        own = each.moved(each.orbitals[::2] // 2, np.eye(len(each.orbitals))[::2], 0)
        kept = np.abs(own.couplings).max(axis=0) > 0
        parts.append(replace(own, levels=own.levels[kept], couplings=own.couplings[:, kept]))
    torus = replace(both.torus, width=both.torus.width // 2)
    return Propagator(torus, cells, both.fock[::2, ::2], parts, both.unit, both.is_folded)
