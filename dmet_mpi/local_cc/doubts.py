"""Signs that one determinant is a poor reference, with the atoms that they come from."""

from collections.abc import Iterable

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.embedding.fragmentation import Fragmentation
from dmet_mpi.local_cc.pair_densities import Canonical
from dmet_mpi.local_cc.state import LocalCluster

# T1, D1 and the largest doubles amplitude. The textbook limits of the first two, 0.02 and 0.05, are
# for whole molecules; a carbonyl group on its own is just above them, and is no cause for doubt.
LIMITS = np.array([0.03, 0.1, 0.18])
SMALL_GAP = 0.2  # hartree, in Hartree-Fock; ordinary molecules have 0.35 or more
CONTAMINATED = 0.1  # the excess of S^2, which is the usual tenth for a radical
ADVICE = "so single-reference theory is in doubt there; compare with FCI or DMRG on those atoms"


def reference_warnings(fragmentation: Fragmentation, canonical: Canonical) -> list[str]:
    """What the mean field alone shows: a small gap, and spin contamination."""
    hamiltonian, warnings = fragmentation.hamiltonian, list[str]()
    for occupied, virtual in zip(canonical.occupied, canonical.virtual, strict=True):
        if occupied.mo_energy.size and virtual.mo_energy.size:
            gap = virtual.mo_energy[0] - occupied.mo_energy[-1] + hamiltonian.gap_shifts[1]
            if gap < SMALL_GAP and not warnings:
                atoms = _atoms(
                    fragmentation, occupied.orbitals[:, -1] ** 2 + virtual.orbitals[:, 0] ** 2
                )
                warnings.append(
                    f"the mean field's gap is only {gap:.2f} hartree, on {atoms}, {ADVICE}"
                )
    if not fragmentation.spins.is_restricted:
        mean_field = fragmentation.mean_field
        alpha, beta = (o.orbitals for o in canonical.occupied)
        width = max(alpha.shape[1], beta.shape[1])
        both = np.array([np.pad(c, ((0, 0), (0, width - c.shape[1]))) for c in (alpha, beta)])
        overlap = hamiltonian.observables.spin_overlaps(mean_field, both)[0].T @ both[1]
        excess = (min(hamiltonian.nelec) - np.sum(overlap**2)) / hamiltonian.n_unit_cells
        if excess > CONTAMINATED:
            atoms = _atoms(
                fragmentation, np.abs(np.sum(alpha**2, axis=1) - np.sum(beta**2, axis=1))
            )
            warnings.append(
                f"the mean field is spin contaminated (S^2 is {excess:.2f} too large), on "
                f"{atoms}, {ADVICE}"
            )
    return warnings


def amplitude_warnings(fragmentation: Fragmentation, clusters: Iterable[LocalCluster]) -> list[str]:
    by_atoms: dict[str, Array] = {}
    for found in (each.solution for each in clusters if each.solution):
        if (is_large := found.doubts > LIMITS).any():
            atoms = _atoms(fragmentation, found.doubts_by_orbital[int(is_large[2])])
            by_atoms[atoms] = np.maximum(found.doubts, by_atoms.get(atoms, 0.0))
    return [
        f"the amplitudes are large on {atoms} (T1 diagnostic {t1:.3f}, D1 diagnostic {d1:.2f}, "
        f"largest double {doubles:.2f}), {ADVICE}"
        for atoms, (t1, d1, doubles) in by_atoms.items()
    ]


def _atoms(fragmentation: Fragmentation, weights: Array) -> str:
    """The atoms, of one cell in a crystal, whose local orbitals have much of these weights."""
    hamiltonian = fragmentation.hamiltonian
    by_atom = np.bincount(hamiltonian.orbital_sites, weights, len(hamiltonian.site_names))
    by_atom = by_atom.reshape(hamiltonian.n_unit_cells, -1).sum(axis=0)
    chosen = np.sort(
        np.argsort(-by_atom.round(8))[: min(np.sum(by_atom >= 0.3 * by_atom.max()), 8)]
    )
    names = ", ".join(f"{atom} ({hamiltonian.site_names[atom]})" for atom in chosen)
    return f"atom{'s' if len(chosen) > 1 else ''} {names}"
