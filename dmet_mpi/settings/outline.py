"""What checking [system] hands to the checks of the other tables."""

from dataclasses import dataclass, field
from typing import Any

from dmet_mpi.common import Array
from dmet_mpi.settings.calculation import FcidumpData, LatticeData, MoleculeData


@dataclass(frozen=True)
class Outline:
    """As much of a system as its faults let us know; the rest is None."""

    n_sites: int | None = None
    orbital_sites: Array | None = None  # (norb,)
    lattice_shape: tuple[int, ...] | None = None
    spin: int | None = None
    data: LatticeData | MoleculeData | FcidumpData | None = None
    resolved: dict[str, Any] = field(default_factory=dict)  # keys of [system] that were filled in
