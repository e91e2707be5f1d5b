"""The energy that the valence orbitals gain by relaxing into functions outside the basis.

These are the CABS singles of Knizia and Werner (JCP 128, 154103). With A over the virtual orbitals
and the added functions, made canonical together:

    E = -sum F_iA^2 / (e_A - e_i), for each spin

The one-electron terms are exact. Those of two electrons are integrated on the grid from the
potentials of the fitted densities, which spares all three-centre integrals of the added functions.
Among the orbitals A, whose levels lie several hartree high, exchange is left out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from pyscf import gto

from dmet_mpi.common import Array, Progress
from dmet_mpi.integrals.direct_fit import DirectFit
from dmet_mpi.numerics.team import Team
from dmet_mpi.systems.molecule.incompleteness.grid import Grid, present

# An added function of which only a share s lies outside the basis is raised by RIDGE / s hartree.
# That fades it out smoothly, so it has no effect when it is left out at DEPENDENT.
RIDGE, DEPENDENT = 1e-4, 1e-8
NEGLIGIBLE = 1e-7  # the norm of a basis function within a block of the grid


@dataclass(frozen=True)
class Channel:
    """The mean field's orbitals of one spin, over the basis functions."""

    core: Array
    valence: Array  # the other occupied ones, canonical
    levels: Array  # of those
    virtual: Array

    @property
    def orbitals(self) -> Array:
        return np.hstack([self.core, self.valence, self.virtual])

    def without_lifted(self, overlap: Array) -> "Channel":
        """Without the virtual orbitals that `Overlap` has made of dependent combinations."""
        norms, turn = np.linalg.eigh(self.virtual.T @ overlap @ self.virtual)
        return replace(
            self, virtual=self.virtual @ turn[:, norms > 0.5] / np.sqrt(norms[norms > 0.5])
        )


@dataclass(frozen=True)
class Repulsion:
    """Sums over the grid, for the functions of the joined basis."""

    overlap: Array
    coulomb: Array
    exchange: list[Array]  # K applied to each channel's valence orbitals, as (function, i)

    @classmethod
    def of(
        cls,
        bases: tuple[gto.Mole, gto.Mole, gto.Mole],
        own: Array,
        channels: Sequence[Channel],
        grid: Grid,
        team: Team,
        progress: Progress,
    ) -> "Repulsion":
        """`bases` are the orbital, the auxiliary and the joined one, and `own` has the places of
        the first in the last. All members call this, and only the first gets the sums."""
        mol, auxiliary, joined = bases
        fit, charge = DirectFit(mol, auxiliary, team, progress), np.zeros(auxiliary.nao)
        overlap, coulomb = np.zeros((2, joined.nao, joined.nao))
        exchange = [np.zeros((joined.nao, len(each.levels))) for each in channels]
        for total, each in zip(exchange, channels, strict=True):
            occupied = np.hstack([each.valence, each.core])
            for some, fitted in fit.coefficients(occupied, occupied):
                charge[some] += 2 / len(channels) * np.trace(fitted)
                is_last = total is exchange[-1] and some.stop == auxiliary.nao
                for block in grid.blocks("singles outside the basis", team, progress):
                    basis = joined.eval_gto("GTOval", block.points)
                    basis *= np.sqrt(block.weights)[:, None]
                    values = basis[:, own] @ occupied
                    near = np.flatnonzero(np.sum(basis**2, axis=0) > NEGLIGIBLE**2)
                    basis, points = basis[:, near], gto.fakemol_for_charges(block.points)
                    potentials = gto.intor_cross("int2c2e", points, auxiliary)
                    seen = present(values, np.sum(values**2, axis=1))
                    fields = np.tensordot(seen.T, fitted[:, : total.shape[1]], 1)
                    fields = fields @ potentials[:, some].T
                    total[near] += basis.T @ np.einsum("jix,xj->xi", fields, values @ seen)
                    if is_last:  # the charge is then complete
                        overlap[np.ix_(near, near)] += basis.T @ basis
                        basis *= np.sqrt(np.maximum(potentials @ charge, 0))[:, None]
                        coulomb[np.ix_(near, near)] += basis.T @ basis
        overlap, coulomb, *exchange = (team.sum_to(x, 0) for x in (overlap, coulomb, *exchange))
        return cls(overlap, coulomb, exchange)


def singles_energy(
    joined: gto.Mole,
    own: Array,
    one_body: Array,
    repulsion: Repulsion,
    channels: Sequence[Channel],
) -> float:
    """`one_body` (nspin, n, n) is the Fock matrix over the `joined` basis without J and K."""
    embedded = np.eye(joined.nao)[:, own]
    overlap, inside = joined.intor("int1e_ovlp"), embedded @ channels[0].orbitals
    outside = np.delete(np.eye(joined.nao), own, axis=1)
    outside -= inside @ (inside.T @ overlap @ outside)
    shares, directions = np.linalg.eigh(outside.T @ overlap @ outside)
    shares, directions = shares[shares > DEPENDENT], directions[:, shares > DEPENDENT]
    outside = outside @ directions / np.sqrt(shares)
    # The functions are made orthonormal on the grid too, which cancels most of its error, as the
    # overlap fitting of Izsak and Neese does. J then stays between its least and its largest value.
    both = np.hstack([inside, outside])
    weights, vectors = np.linalg.eigh(both.T @ repulsion.overlap @ both)
    root = (vectors / np.sqrt(weights)) @ vectors.T
    on_grid = both.T @ repulsion.coulomb
    coulomb, fit, energy = root @ on_grid @ both @ root, root[inside.shape[1] :] @ root, 0.0
    for each, core, exchange in zip(channels, one_body, repulsion.exchange, strict=True):
        occupied, empty = embedded @ each.valence, np.hstack([embedded @ each.virtual, outside])
        couplings = outside.T @ core @ occupied + fit @ (on_grid @ occupied - both.T @ exchange)
        turn = both.T @ overlap @ empty
        fock = empty.T @ core @ empty + turn.T @ coulomb @ turn
        fock += np.diag(np.r_[np.zeros(each.virtual.shape[1]), RIDGE / shares])
        upper, modes = np.linalg.eigh(fock)
        squares = (modes[each.virtual.shape[1] :].T @ couplings) ** 2
        energy -= np.sum(squares / (upper[:, None] - each.levels))
    return float(2 * energy / len(channels))
