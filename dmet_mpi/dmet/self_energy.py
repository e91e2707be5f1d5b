"""The self-energy of a converged lattice run.

If only its fragment interacts, an impurity has a self-energy on the fragment alone, which can be
put back into the lattice. So a run with an interacting bath solves its impurities once more without
that interaction, unless they are the whole lattice. See docs/spectra.md.
"""

from dataclasses import replace

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.dmet.impurities import Impurities
from dmet_mpi.dmet.loop import Loop
from dmet_mpi.dmet.state import State
from dmet_mpi.dmet.store import ImpurityStore
from dmet_mpi.embedding.impurity import NonInteractingBath
from dmet_mpi.embedding.self_energy import LocalSelfEnergy, SelfEnergy
from dmet_mpi.numerics.tensors import adjoint
from dmet_mpi.parallel.executor import task
from dmet_mpi.solvers.base import Poles

# Lanczos steps: for the Fermi level alone, for a whole spectrum, and where that is to be exact.
AT_FERMI_LEVEL, OF_SPECTRUM, OF_WHOLE = 20, 50, 120
FAINT = 1e-10  # of all residues; a pole with less is dropped


def self_energy(loop: Loop, state: State, depth: int) -> SelfEnergy:
    fragmentation, options = loop.fragmentation, loop.options
    norb, spins = fragmentation.hamiltonian.norb, fragmentation.spins
    spans = all(basis.orbitals.shape[-1] == norb for basis in state.bases.values())
    is_whole = spans and not isinstance(options.builder, NonInteractingBath)
    if not is_whole:
        options = replace(options, builder=NonInteractingBath(spins.is_paired))
    low_level = loop.share_aside(state, is_first=True, with_model=True)
    impurities = Impurities(fragmentation, loop.pool, options, 1.0)
    impurities.solved_at_once(state)
    members = dict(list(impurities.members.items())[: 1 if is_whole else None])
    steps = OF_WHOLE if spans and depth > AT_FERMI_LEVEL else depth
    found = loop.pool.map(
        {i: task(_of_cluster, i, steps, is_whole, impurities.weight) for i in members}
    )
    parts, levels = [], []
    for index, (channels, fermi_levels) in found.items():
        for member in members[index][: 1 if is_whole else None]:
            own = np.arange(norb) if is_whole else fragmentation.fragments[member.fragment]
            places = range(len(spins))[member.spins]
            parts += [
                each.moved(own, basis[own], place)
                for each, basis, place in zip(channels, member.basis, places, strict=True)
            ]
            levels.append(fermi_levels[member.spins])
    return SelfEnergy(dict(enumerate(parts)), low_level.fock, np.mean(levels, axis=0), depth)


def _of_cluster(
    store: ImpurityStore, index: int, depth: int, is_whole: bool, weight: float
) -> tuple[list[LocalSelfEnergy], Array]:
    """Over the cluster's orbitals, with each channel's Fermi level.

    The chemical potential mu has lowered the fragment against its bath, and f + u has no fixed
    zero. So all energies are raised by mu, which gives the fragment its true levels again.
    Where the electron count jumps, the solution before the last has this `weight`.
    """
    solved, mu = store.last(index), store.solved[index][-1].mu
    embedded, cluster = solved.embedded, solved.embedded.cluster
    poles = solved.solver.greens_function(solved.h1, solved.solution, depth, solved.progress)
    if weight:
        other = store.last(index, back=1)
        others = other.solver.greens_function(other.h1, other.solution, depth, other.progress)
        poles = [_mixed(*pair, weight) for pair in zip(others, poles, strict=True)]
    shifts = mu.reshape(len(poles), -1).mean(axis=1)
    found = []
    for channel, each in enumerate(poles):
        mean, levels, couplings = _inverted(each)
        static = mean + shifts[channel] * np.eye(cluster.norb) - cluster.fock[channel]
        if is_whole:
            static = mean - solved.h1[channel] + embedded.h1[channel] - cluster.fock[channel]
        own = np.arange(cluster.norb)
        found.append(LocalSelfEnergy(channel, own, static, levels + shifts[channel], couplings))
    return found, np.array([each.fermi_level for each in poles]) + shifts


def _mixed(first: Poles, last: Poles, weight: float) -> Poles:
    """Those of the ensemble in which the first state has this weight."""
    energies = np.r_[first.energies, last.energies]
    amplitudes = np.hstack([weight**0.5 * first.amplitudes, (1 - weight) ** 0.5 * last.amplitudes])
    adds = np.concatenate([np.arange(len(x.energies)) >= x.n_removal for x in (first, last)])
    order = np.argsort(adds, kind="stable")
    return Poles(energies[order], amplitudes[:, order], first.n_removal + last.n_removal)


def _inverted(poles: Poles) -> tuple[Array, Array, Array]:
    """M, e and v with G(z)^-1 = z - M - sum_j v_j v_j^H / (z - e_j). In the space of G's poles,
    the e are the levels of what the orbitals do not span."""
    left, _, right = np.linalg.svd(poles.amplitudes)
    inside, outside = left @ right[: len(left)], adjoint(right[len(left) :])
    levels, turn = np.linalg.eigh((adjoint(outside) * poles.energies) @ outside)
    couplings = (inside * poles.energies) @ outside @ turn
    residues = np.sum(np.abs(couplings) ** 2, axis=0)
    kept = residues > FAINT * max(residues.sum(), np.ptp(poles.energies) ** 2 / 100)
    return (inside * poles.energies) @ adjoint(inside), levels[kept], couplings[:, kept]
