"""The size of a region's cluster from its atoms alone, so that a check needs no mean field.

It errs towards too few orbitals, since a cluster that would fit must not be refused.
"""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from dmet_mpi.active.region import Region, orbital_names
from dmet_mpi.common import Array
from dmet_mpi.orbitals.free_shells import Shell, free_electrons, period, shell_overlaps
from dmet_mpi.systems.base import Hamiltonian
from dmet_mpi.systems.elements import NUCLEAR_CHARGE, covalent_radii
from dmet_mpi.systems.geometry.plausibility import BOND

BONDED = 5.0  # bohr
ENTANGLING = 0.15  # an overlap of valence functions that only a chemical bond has
# These bound from below what MP2 gives for regions of small molecules, in three basis sets.
ADDS_VIRTUALS = 1e-2  # from this threshold down, each pair has (0.1 / threshold)^(1/3) of them,
OF_AVAILABLE = (1e-6, 1e-3), (1.0, 0.6)  # but at most this share of those on the bonded atoms
ADDS_ATOMS = 1e-3  # and from this one down, all valence orbitals of the region's atoms are in,
ADDS_NEIGHBOURS = 3e-4  # and then the outer shells of the atoms that are bonded to those


def estimated_counts(region: Region, hamiltonian: Hamiltonian) -> Array:
    """The occupied and the virtual orbitals (2, 2) of each spin."""
    names = orbital_names(hamiltonian)
    own = [names[k][::2] for k in region.orbitals.tolist() if k in names]
    if not own:
        return np.array([(0, len(region.empty))] * 2)
    mol = hamiltonian.observables.basis_set
    atoms, threshold = {atom for atom, _ in own}, region.threshold or np.inf
    points = mol.atom_coords()
    near = np.flatnonzero(KDTree(points[list(atoms)]).query(points)[0] < BONDED)
    nearby = [each[::2] for each in names.values() if each[0] in near]
    if threshold <= ADDS_ATOMS:
        own = [each for each in nearby if each[0] in atoms]

    def outer(shells: list[Shell]) -> list[Shell]:
        """An inner shell, such as sodium's 2p, is too weakly correlated to count."""
        symbol = mol.atom_pure_symbol
        return [(k, x) for k, x in shells if int(x[0]) == period(symbol(k)) or "d" in x]

    def pairs_in(shells: list[Shell]) -> float:
        return sum(free_electrons(mol.atom_pure_symbol(k), name) for k, name in shells) / 2

    def bonds_from(shells: list[Shell]) -> int:
        """Each bond that leaves the region brings one bath orbital and one electron."""
        overlaps = shell_overlaps(mol, shells, sorted(set(nearby) - set(shells)))
        return 0 if region.least_weight else int(np.sum(np.linalg.svdvals(overlaps) > ENTANGLING))

    bonds = bonds_from(own)
    correlated = min(pairs_in(outer(own)) + bonds / 2, 4 * len(atoms))  # octets
    if threshold <= ADDS_NEIGHBOURS:
        radii = covalent_radii(np.array([NUCLEAR_CHARGE[mol.atom_pure_symbol(k)] for k in near]))
        is_own = np.isin(near, list(atoms))
        lengths = cdist(points[near], points[near[is_own]]) / np.add.outer(radii, radii[is_own])
        bonded = near[~is_own & (lengths.min(axis=1) < BOND)]
        own = own + outer([each for each in nearby if each[0] in bonded])
        bonds = bonds_from(own)
    nelec, n_iaos = np.array(hamiltonian.nelec), len(names) * hamiltonian.n_unit_cells
    bonds = min(bonds, nelec.max(), n_iaos - nelec.min())
    size = len(own) + bonds
    # Unpaired electrons are taken to be the region's, which leaves it the fewest determinants.
    occupied = np.floor(pairs_in(own) + bonds / 2 + nelec - nelec.mean() + 1e-9)
    occupied = np.clip(occupied, np.maximum(size - n_iaos + nelec, 0), np.minimum(size, nelec))
    virtual = size - occupied + len(region.empty)
    if threshold <= ADDS_VIRTUALS:
        available = np.isin(hamiltonian.orbital_sites, near).sum() - pairs_in(nearby)
        available *= np.interp(np.log(threshold), np.log(OF_AVAILABLE[0]), OF_AVAILABLE[1])
        grown = min(correlated * (0.1 / threshold) ** (1 / 3), available)
        virtual += max(np.floor(grown - virtual.mean() + 1e-9), 0)
    return np.transpose([occupied, np.minimum(virtual, hamiltonian.norb - nelec)]).astype(int)
