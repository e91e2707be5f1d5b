"""What reading an input gives: checked settings, with the files they name already read."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.input.settings.schema import Settings

if TYPE_CHECKING:
    from dmet_mpi.input.recipe import Recipe

ScanValue = float | list[float]
Rungs = dict[int, int]  # how often `dmet.target` has tightened the cluster of each fragment


@dataclass(frozen=True)
class Outline:
    """What checking [system] hands to the other checks: as much as its faults let us know."""

    n_sites: int | None = None
    orbital_sites: Array | None = None  # (norb,)
    lattice_shape: tuple[int, ...] | None = None
    spin: int | None = None
    data: Any = None
    resolved: dict[str, Any] = field(default_factory=dict)  # keys of [system] that were filled in
    atoms: tuple[Array, Array] | None = None  # atomic numbers, and positions in bohr
    copies: int = 1  # of a crystal's cell, which is all that the other fields describe
    vectors: Array | None = None  # of a crystal whose groups may reach across the cell's edge
    start: dict[str, Any] = field(default_factory=dict)  # keys of [mean_field] that were filled in


@dataclass(frozen=True)
class Calculation:
    """One checked DMET calculation. `settings.mean_field.method` is never None here."""

    settings: Settings
    data: Any  # a record above or a lattice model; for `from_pyscf`, the Hamiltonian itself
    fragments: tuple[Array, ...]  # sorted local-orbital indices; together, each orbital once
    warnings: tuple[str, ...] = ()
    recipe: "Recipe | None" = None  # what it was resolved from; only the root has that

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"recipe": None}

    def changed(self, **tables: dict[str, Any]) -> "Calculation":
        """The calculation of the same input with other values for some keys, as in
        `changed(system={"charge": 1})`; None removes a key. Raises an `InputError` for faults."""
        if self.recipe is None:
            raise InputError("only a calculation that this rank has read can be changed")
        return self.recipe.changed(tables)


@dataclass(frozen=True)
class Input:
    """A whole input: one calculation, or one for each point of its scan."""

    settings: Settings
    calculations: tuple[Calculation, ...]
    scan_key: str | None = None  # the dotted key, or "frame" for a scan over geometries
    scan_values: tuple[ScanValue, ...] = ()
    scan_parameters: dict[str, list[float]] = field(default_factory=dict)  # from frames' comments
