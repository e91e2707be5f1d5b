"""An impurity's Green's function, from its states with one electron less and with one more:

G_pq(z) = <c+_q (z - E + H)^-1 c_p> + <c_p (z + E - H)^-1 c+_q>
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.numerics.lanczos import resolvent_poles
from dmet_mpi.numerics.team import ALONE
from dmet_mpi.solvers.base import Poles
from dmet_mpi.solvers.fci.hamiltonian import ci_hamiltonian
from dmet_mpi.solvers.fci.on_site import OnSiteHamiltonian
from dmet_mpi.solvers.fci.sliced_space import SlicedSpace
from dmet_mpi.solvers.fci.space import CiSpace
from dmet_mpi.solvers.fci.spinor_space import SPINS, SpinorHamiltonian, SpinorSpace
from dmet_mpi.solvers.fci.strings import strings

# The Hamiltonian's product among the states with another number of electrons, and the ground state
# after the operator of each orbital, as rows.
Sector = tuple[Callable[[Array], Array], Array]


def greens_function(
    space: CiSpace, h1: Array, ci: Array, energy: float, depth: int, progress: Progress
) -> list[Poles]:
    """Each member of the team takes some of the sectors, of which each channel has two."""
    team, impurity, found = space.team, space.impurity, {}
    if isinstance(space, SlicedSpace):
        ci = team.all_gather(ci)[np.ix_(*(spin.place for spin in space.hamiltonian.spins))]
    sectors = list(product(range(len(h1)), (-1, 1)))
    for channel, change in sectors[team.rank :: team.size]:
        count = sum(impurity.nelec) if impurity.generalized else impurity.nelec[channel]
        levels, amplitudes = np.zeros(0), np.zeros((0, impurity.norb))
        if 0 <= count + change <= impurity.norb:
            make = _over_spin_orbitals if isinstance(space, SpinorSpace) else _collinear
            apply, start = make(space, h1, ci, channel, change)

            def reported(vector: Array, apply: Callable[[Array], Array] = apply) -> Array:
                progress("FCI Green's function")
                return apply(vector)

            levels, amplitudes = resolvent_poles(reported, start, depth)
        amplitudes = amplitudes.conj() if change > 0 else amplitudes
        found[channel, change] = change * (levels - energy), amplitudes.T
    every = [team.broadcast(found.get(each), k % team.size) for k, each in enumerate(sectors)]
    return [
        Poles(np.r_[less[0], more[0]], np.hstack([less[1], more[1]]), len(less[0]))  # type: ignore[index]
        for less, more in zip(every[::2], every[1::2], strict=True)
    ]


def _over_spin_orbitals(space: CiSpace, h1: Array, ci: Array, channel: int, change: int) -> Sector:
    impurity, own = space.impurity, space.hamiltonian
    assert isinstance(own, SpinorHamiltonian)
    vector = ci.view(own.dtype)
    start = own.split.with_one_more(vector) if change > 0 else own.split.with_one_less(vector)
    other = SpinorHamiltonian(replace(impurity, nelec=(sum(impurity.nelec) + change, 0)))
    apply = other.split.product(own.over_spin_orbitals(h1), own.dtype)
    return apply, start if impurity.generalized else start[SPINS[channel]].copy()


def _collinear(space: CiSpace, h1: Array, ci: Array, channel: int, change: int) -> Sector:
    """`ci` is whole, and in PySCF's order."""
    impurity, rows = space.impurity, ci.T if channel else ci
    (alpha, beta), norb = impurity.nelec, impurity.norb
    longer = strings(norb, impurity.nelec[channel] + max(change, 0))
    address, sign = longer.removal
    if change < 0:
        start = rows[address] * sign[..., None]
    else:
        start, (p, shorter) = np.zeros((norb, longer.size, rows.shape[1])), np.nonzero(sign)
        start[p, address[p, shorter]] = sign[p, shorter, None] * rows[shorter]
    start = start.mT if channel else start
    nelec = (alpha, beta + change) if channel else (alpha + change, beta)
    if not isinstance(space, SlicedSpace):
        return ci_hamiltonian(impurity.eri, nelec).product(h1, False), start.reshape(norb, -1)
    other = OnSiteHamiltonian(replace(impurity, nelec=nelec), ALONE)
    other.progress = space.hamiltonian.progress
    start = start[:, other.spins[0].order[:, None], other.spins[1].order]
    return other.product(h1, False), np.ascontiguousarray(start).reshape(norb, -1)
