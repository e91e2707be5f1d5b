"""An active region: which local orbitals its atoms and labels name, and how it is to be solved."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.mean_field.base import MeanField
from dmet_mpi.systems.base import Hamiltonian

_LABEL = re.compile(r"(\d+ )?([a-z]{1,2}\b ?)?(\d[spdfg]\S*)?")

Names = dict[int, tuple[int, str, str]]  # the atom, the element and the shell of some orbitals


@dataclass(frozen=True)
class Region:
    orbitals: Array  # sorted local orbitals
    solver: str | None  # None for the caller's own
    spin: int | None  # 2S of the states to find; by default the mean field's
    roots: int
    least_weight: float  # on the region, of an occupied or a virtual orbital of its cluster
    threshold: float | None  # on the MP2 natural orbitals by which the cluster grows
    fades: bool  # whether orbitals enter the cluster gradually
    empty: tuple[tuple[int, str], ...]  # the atom and name of each function of its empty shells
    has_dynamic: bool = False  # whether its states get NEVPT2; see `dynamic.py`

    def electrons(self, nelec: tuple[int, int]) -> tuple[int, int]:
        """Those of each spin in the states to find, for a cluster whose determinant has `nelec`."""
        if self.spin is None:
            return nelec
        return (sum(nelec) + self.spin) // 2, (sum(nelec) - self.spin) // 2

    def vectors(self, hamiltonian: Hamiltonian, mean_field: MeanField) -> Array:
        """Orthonormal columns over the local orbitals, which span the region. An empty shell is
        what the basis holds of the free atom's besides the IAOs, so the IAOs stay as they are."""
        own = np.equal.outer(np.arange(hamiltonian.norb), self.orbitals).astype(float)
        if not self.empty:
            return own
        from dmet_mpi.orbitals.free_shells import shell_functions  # a lattice needs no PySCF

        observables, cells = hamiltonian.observables, hamiltonian.n_unit_cells
        functions, places = shell_functions(observables.basis_set, self.empty)
        overlaps = observables.overlaps_with(mean_field, functions)[:, places]
        within_cell = np.arange(hamiltonian.norb) % (hamiltonian.norb // cells)
        overlaps[np.isin(within_cell, list(orbital_names(hamiltonian)))] = 0
        overlaps[self.orbitals] = 0
        return np.hstack([own, scipy.linalg.orth(overlaps)])


def orbital_names(hamiltonian: Hamiltonian, with_empty: bool = False) -> Names:
    """Of each IAO; in a crystal, of those in the first cell. The functions of empty valence shells
    are numbered on from the last local orbital."""
    symbols, valence = hamiltonian.site_names, hamiltonian.valence_shells()
    firsts = np.searchsorted(hamiltonian.orbital_sites, range(len(symbols)))
    names = {
        int(firsts[atom]) + k: (atom, symbols[atom], shell)
        for atom, shells in enumerate(valence)
        for k, shell in enumerate(shells)
    }
    if not (with_empty and names):
        return names
    from dmet_mpi.orbitals.free_shells import empty_shells

    mol = hamiltonian.observables.basis_set
    empty = [
        (atom, symbols[atom], shell)
        for atom, shells in enumerate(valence)
        for shell in empty_shells(mol, atom, shells)
    ]
    return names | dict(enumerate(empty, hamiltonian.norb))


def matched_orbitals(
    hamiltonian: Hamiltonian, names: Names, atoms: Sequence[int], labels: Sequence[int | str]
) -> dict[str, list[int]]:
    """Those of `names` that each atom and each label stands for. A ghost atom has none to give."""
    found, faults = {}, []
    elements = hamiltonian.site_names[: len(hamiltonian.site_names) // hamiltonian.n_unit_cells]
    asked = [("atoms", f"atom {atom}", f"{atom} ") for atom in atoms]
    asked += [("orbitals", label, label) for label in labels if isinstance(label, str)]
    for key, name, label in asked:
        parts = _LABEL.fullmatch(label if key == "atoms" else " ".join(label.lower().split()))
        index, element, shell = (each.strip() for each in parts.groups("")) if parts else ("",) * 3
        sites = {
            atom
            for atom, symbol in enumerate(elements)
            if index in ("", str(atom)) and element in ("", symbol.rpartition("-")[2].lower())
        }
        found[name] = [k for k, x in names.items() if x[0] in sites and x[2].startswith(shell)]
        if not (index or element or shell):
            faults.append(f'active.orbitals: {label!r} is no label such as "Fe 3d" or "2 C 2pz"')
        elif not sites:
            listing = ", ".join(dict.fromkeys(elements))
            faults.append(
                f"active.{key}: {name!r} names none of the {len(elements)} atoms, which count "
                f"from 0 and are {listing}"
            )
        elif not found[name] and not any("-" in elements[atom] for atom in sites):
            shells = dict.fromkeys(x[2][:2] for x in names.values() if x[0] in sites)
            faults.append(
                f"active.{key}: {name!r} matches no valence orbital; outside the frozen core "
                f"there are {', '.join(shells) or 'none'}"
            )
    for k in (each for each in labels if isinstance(each, int)):
        found[f"orbital {k}"] = [k]
        if not 0 <= k < hamiltonian.norb:
            faults.append(f"active.orbitals: there is no {k} among {hamiltonian.norb} orbitals")
    if faults:
        raise InputError(faults)
    return found
