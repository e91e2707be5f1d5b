"""What reading an input gives: checked settings, with the files they name already read."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.input.settings.schema import Settings

if TYPE_CHECKING:
    from dmet_mpi.input.recipe import Recipe

ScanValue = float | list[float]


@dataclass(frozen=True)
class MoleculeData:
    """A molecule as numbers only, so that no text of the input reaches PySCF's parsers."""

    symbols: tuple[str, ...]
    coordinates: Array  # (natom, 3), in bohr
    basis: dict[str, Any]  # by element, in PySCF's internal nested-list form
    ecp: dict[str, Any]  # likewise; only the elements that have one
    auxiliary_basis: dict[str, Any] | None  # likewise; None without density fitting
    charge: int
    spin: int
    cores: tuple[int, ...] = ()  # the frozen orbitals of each atom, if there are any
    correlation_basis: dict[str, Any] | None = None  # the auxiliary basis of `dmet.theory`
    ghosts: tuple[int, ...] = ()  # the atoms that have functions, but no nucleus and no electrons
    point_charges: Array | None = None  # rows (x, y, z, q), in bohr
    dielectric: float | None = None  # of the solvent

    def mole(self, basis: dict[str, Any]) -> Any:
        from pyscf import gto

        ghosts = set(self.ghosts)
        names = [f"GHOST-{s}" if k in ghosts else s for k, s in enumerate(self.symbols)]
        atoms = list(zip(names, self.coordinates.tolist(), strict=True))
        basis = (
            {name: basis[symbol] for name, symbol in zip(names, self.symbols, strict=True)}
            if self.ghosts
            else basis
        )
        keys = {"ecp": self.ecp, "charge": self.charge, "spin": self.spin, "verbose": 0}
        return gto.M(atom=atoms, unit="bohr", basis=basis, parse_arg=False, **keys)


@dataclass(frozen=True)
class FcidumpData:
    """A Hamiltonian in orthonormal orbitals."""

    hcore: Array  # (norb, norb)
    eri: Array  # (pq|rs), packed with 8-fold symmetry as PySCF does
    constant: float
    nelec: tuple[int, int]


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
    former: "Outline | None" = None  # see `Calculation.former`


@dataclass(frozen=True)
class Calculation:
    """One checked DMET calculation. `settings.mean_field.method` is never None here."""

    settings: Settings
    data: Any  # a record above or a lattice model; for `from_pyscf`, the Hamiltonian itself
    fragments: tuple[Array, ...]  # sorted local-orbital indices; together, each orbital once
    warnings: tuple[str, ...] = ()
    undisplaced: Array | None = None  # for a force: the atoms' places, whose domains it keeps
    recipe: "Recipe | None" = None  # what it was resolved from; only the root has that

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"recipe": None}

    def changed(self, **tables: dict[str, Any]) -> "Calculation":
        """The calculation of the same input with other values for some keys, as in
        `changed(system={"charge": 1})`. Raises an `InputError` if that input has faults."""
        if self.recipe is None:
            raise InputError("a PySCF object is one calculation, so no other can be made from it")
        return self.recipe.changed(tables)


@dataclass(frozen=True)
class Input:
    """A whole input: one calculation, or one for each point of its scan."""

    settings: Settings
    calculations: tuple[Calculation, ...]
    scan_key: str | None = None  # the dotted key, or "frame" for a scan over geometries
    scan_values: tuple[ScanValue, ...] = ()
    scan_parameters: dict[str, list[float]] = field(default_factory=dict)  # from frames' comments
