"""The sizes of a molecule's clusters, guessed from its geometry alone.

A cluster's occupied orbitals are the valence orbitals near its fragment. Nearness is along the path
whose steps have the least sum of squares, so that a bond counts for more than a contact. The
constants are a least-squares fit to the runs of the studies; see docs/clusters.md.
"""

import numpy as np
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from dmet_mpi.local_cc.cost import Size
from dmet_mpi.local_cc.options import NORMAL
from dmet_mpi.method.setup import Setup
from dmet_mpi.systems.molecule.frozen_core import with_core

REACH, OF_NEAR = 6.2, 1.17  # square angstrom; and the occupied orbitals for each one within reach
VIRTUAL, POWER = 8.5, 0.43  # v = VIRTUAL (o V / O)^POWER, where the molecule has O and V
OF_TIGHTNESS = 0.37, 0.19  # the powers with which the reach and v grow as the threshold falls
LONGEST_STEP = 5.0  # angstrom
SAMPLE = 200  # fragments, which stand for all of a larger molecule


def expected_clusters(setup: Setup, threshold: float) -> list[tuple[Size, float, float]]:
    """Sizes, each with the number of fragments that have it, and of those that are solved."""
    system, mol = setup.hamiltonian, with_core(setup.hamiltonian).mol
    whole, tightness = Size.of_whole(system, len(setup.spins)), NORMAL / threshold
    atoms = [np.unique(system.orbital_sites[each]) for each in setup.calculation.fragments]
    valence = mol.atom_charges() - system.frozen_electrons
    if not (atoms := [each for each in atoms if valence[each].any()]) or not whole.occupied:
        return []
    centres = mol.atom_coords(unit="angstrom")[[x[np.argmax(valence[x])] for x in atoms]]
    orbitals = np.array([valence[each].sum() for each in atoms], float)
    orbitals *= whole.occupied / orbitals.sum()
    some, tree = np.arange(0, len(atoms), len(atoms) // SAMPLE + 1), KDTree(centres)
    steps = tree.sparse_distance_matrix(tree, LONGEST_STEP, output_type="coo_matrix").tocsr()
    paths = dijkstra(steps.power(2), indices=some) / REACH / tightness ** OF_TIGHTNESS[0]
    occupied = np.minimum(OF_NEAR * np.exp(-(paths**2)) @ orbitals, whole.occupied)
    virtual = VIRTUAL * (occupied * whole.virtual / whole.occupied) ** POWER
    virtual *= tightness ** OF_TIGHTNESS[1]
    virtual *= whole.virtual / np.cbrt(virtual**3 + whole.virtual**3 + 1e-300)
    # Fragments that a symmetry exchanges have the same sum of distances to all others.
    marks = (cdist(centres[some], centres) @ orbitals).round(4)
    alike = np.sum(marks == marks[:, None], axis=1) if setup.settings.fragments.symmetry else 1
    weights = np.full(len(some), len(atoms) / len(some))
    sizes = [Size(o, v, whole.nspin) for o, v in zip(occupied, virtual, strict=True)]
    return list(zip(sizes, weights, weights / alike, strict=True))
