"""What reading an input gives: checked settings, with the files they name already read."""

from dataclasses import dataclass, field
from typing import Any

from dmet_mpi.common import Array
from dmet_mpi.input.settings.schema import Settings

ScanValue = float | list[float]
SMALL_BASIS = "small_basis"  # the companion of a calculation at the basis-set limit


def monomer_name(index: int) -> str:
    return f"monomer_{index}"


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
    # The same input as releases with checkpoint formats 1 to 3 read it, where that differs: with
    # unchecked auxiliary basis sets and pseudopotentials, and a crystal's atoms as typed.
    former: "Calculation | None" = None
    # Calculations whose energies enter this one's results, by the name of their folder.
    companions: dict[str, "Calculation"] = field(default_factory=dict)
    # The energies of the monomers that have no electrons, and so no calculation, by their index.
    bare_monomers: dict[int, float] = field(default_factory=dict)
    undisplaced: "Calculation | None" = None  # for a force: the one whose domains this one keeps


@dataclass(frozen=True)
class Input:
    """A whole input: one calculation, or one for each point of its scan."""

    settings: Settings
    calculations: tuple[Calculation, ...]
    scan_key: str | None = None  # the dotted key, or "frame" for a scan over geometries
    scan_values: tuple[ScanValue, ...] = ()
    scan_parameters: dict[str, list[float]] = field(default_factory=dict)  # from frames' comments
