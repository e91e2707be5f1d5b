"""An active region: which local orbitals its atoms and labels name, and how it is to be solved."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.systems.base import Hamiltonian

ACTIVE = -1  # the index of the region's cluster, beside those of the environment's fragments
_LABEL = re.compile(r"(\d+ )?([a-z]{1,2}\b ?)?(\d[spdfg]\S*)?")


@dataclass(frozen=True)
class Region:
    orbitals: Array  # sorted local orbitals
    solver: str | None  # None for the caller's own
    spin: int | None  # 2S of the states to find; by default the mean field's
    roots: int
    least_weight: float  # on the region, of an occupied or a virtual orbital of its cluster
    threshold: float | None  # on the MP2 natural orbitals by which the cluster grows


def orbital_names(hamiltonian: Hamiltonian) -> dict[int, tuple[int, str, str]]:
    """The atom, the element and the shell of each IAO; in a crystal, of those in the first cell."""
    firsts = np.searchsorted(hamiltonian.orbital_sites, range(len(hamiltonian.site_names)))
    return {
        int(firsts[atom]) + k: (atom, hamiltonian.site_names[atom], shell)
        for atom, shells in enumerate(hamiltonian.valence_shells())
        for k, shell in enumerate(shells)
    }


def matched_orbitals(
    hamiltonian: Hamiltonian, atoms: Sequence[int], labels: Sequence[int | str]
) -> dict[str, list[int]]:
    """The local orbitals that each atom and each label names. A ghost atom has none to give."""
    names, found, faults = orbital_names(hamiltonian), {}, []
    elements = hamiltonian.site_names[: len(hamiltonian.site_names) // hamiltonian.n_unit_cells]
    asked = [("atoms", f"atom {atom}", f"{atom} ") for atom in atoms]
    asked += [("orbitals", label, label) for label in labels if isinstance(label, str)]
    for key, name, label in asked:
        parts = _LABEL.fullmatch(label if key == "atoms" else " ".join(label.lower().split()))
        index, element, shell = (each.strip() for each in parts.groups("")) if parts else ("",) * 3
        sites = [
            atom
            for atom, symbol in enumerate(elements)
            if index in ("", str(atom)) and element in ("", symbol.rpartition("-")[2].lower())
        ]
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
