"""Both corrections of a molecule's basis, as a team of ranks finds them."""

from collections.abc import Sequence

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.integrals.direct_fit import direct_memory
from dmet_mpi.numerics.team import Team
from dmet_mpi.systems.base import Hamiltonian
from dmet_mpi.systems.basis.complement import with_complement
from dmet_mpi.systems.molecule.frozen_core import with_core
from dmet_mpi.systems.molecule.hamiltonian import Molecule
from dmet_mpi.systems.molecule.incompleteness.grid import POINTS, Grid
from dmet_mpi.systems.molecule.incompleteness.short_range import short_range_energy
from dmet_mpi.systems.molecule.incompleteness.singles import Channel, Repulsion, singles_energy

JOINED = 3.5  # functions of the joined basis for each one of the basis, about


def corrections(
    system: Hamiltonian,
    channels: Sequence[Channel],
    correlates: bool,
    team: Team,
    progress: Progress,
) -> tuple[float, float]:
    """The singles, and the short-range correlation if the theory `correlates` at all. All members
    call this, and only the first gets both."""
    molecule, density = with_core(system), 0.0
    mol, elements = molecule.mol, molecule.atomic_numbers()
    fitting, exchange = molecule.correlation_two_body.auxiliary, molecule.exchange_auxiliary
    if molecule.overlap.has_lifted:
        channels = [each.without_lifted(molecule.overlap.given) for each in channels]
    grid = Grid.of(elements, mol.atom_coords())
    if correlates:
        valence, orbitals = [each.valence for each in channels], channels[0].orbitals
        density = short_range_energy(mol, fitting, orbitals, valence, grid, team, progress)
    joined, own = with_complement(mol, elements)
    repulsion = Repulsion.of((mol, exchange, joined), own, channels, grid, team, progress)
    if team.rank:
        return 0.0, density
    progress("singles outside the basis")
    one_body = _one_body(molecule.in_basis(joined), own, channels)
    return singles_energy(joined, own, one_body, repulsion, channels), density


def memory(system: Hamiltonian, nspin: int) -> tuple[float, float, float]:
    """The bytes that each rank needs, those that the ranks of a node share, and the root's."""
    molecule = with_core(system)
    mol, auxiliary = molecule.mol, molecule.correlation_two_body.auxiliary
    assert auxiliary is not None
    own, common = direct_memory(mol, auxiliary, nspin * max(molecule.nelec) * mol.nao)
    joined = JOINED * mol.nao
    own = max(own, 8.0 * (4 * joined**2 + POINTS * (3 * joined + 6 * auxiliary.nao)))
    return own, common, 8.0 * 14 * joined**2


def _one_body(larger: Molecule, own: Array, channels: Sequence[Channel]) -> Array:
    """With the surroundings, as the mean field's density polarises them."""
    density = np.zeros((len(channels), larger.norb, larger.norb))
    for matrix, each in zip(density, channels, strict=True):
        matrix[np.ix_(own, own)] = each.core @ each.core.T + each.valence @ each.valence.T
    potentials = sum(term.evaluate(density)[1] for term in larger.terms())
    return np.broadcast_to(larger.hcore + potentials, density.shape)
