"""The mean-field interaction of monomers whose orbitals stay as they are in isolation.

Electrostatics is the Coulomb energy between their nuclei and densities. Exchange is what the
antisymmetry of all their electrons adds to that, repulsion included (Heitler and London).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.integrals.direct_fit import DirectFit
from dmet_mpi.numerics.team import Team
from dmet_mpi.systems.molecule.hamiltonian import Molecule


@dataclass(frozen=True)
class Monomer:
    occupied: tuple[Array, Array]  # (nao, any) for each of the two spins, the core included
    one_body: float  # its own Tr(h D), with the repulsion of its nuclei


def frozen_interaction(
    whole: Molecule, monomers: Sequence[Monomer], team: Team, progress: Progress
) -> tuple[float, float]:
    """Electrostatics and exchange. All members call this."""
    is_closed = all(np.array_equal(*each.occupied) for each in monomers)
    occupancy, overlap = 1 + is_closed, whole.overlap.matrix
    fit = DirectFit(whole.mol, whole.exchange_auxiliary, team, progress)
    charges, joined = np.zeros((len(monomers), fit.n_auxiliary)), np.zeros(fit.n_auxiliary)
    one_body, change = whole.constant - sum(each.one_body for each in monomers), 0.0
    for spin in range(2 // occupancy):
        orbitals = np.hstack([each.occupied[spin] for each in monomers])
        counts = [each.occupied[spin].shape[1] for each in monomers]
        owners = np.repeat(range(len(monomers)), counts)
        inverse = np.linalg.inv(orbitals.T @ overlap @ orbitals)
        core = orbitals.T @ whole.hcore @ orbitals
        one_body += occupancy * np.trace(core)
        change += occupancy * (np.vdot(inverse, core) - np.trace(core))
        for some, factors in fit.factors(orbitals, orbitals, float):
            np.add.at(charges[:, some], owners, occupancy * np.diagonal(factors).T)
            joined[some] += occupancy * np.tensordot(inverse, factors)
            turned = np.tensordot(inverse, factors[:, :, team.share(factors.shape[2])], 1)
            exchange = team.sum(np.einsum("ijx,jix", turned, turned))
            apart = np.einsum("ijx,ijx->ij", factors, factors)[owners == owners[:, None]].sum()
            change += occupancy * (apart - exchange) / 2
    total = charges.sum(axis=0)
    coulomb = (total @ total - np.sum(charges**2)) / 2
    return float(one_body + coulomb), float(change + (joined @ joined - total @ total) / 2)
