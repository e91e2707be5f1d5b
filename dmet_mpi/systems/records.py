"""A molecule and a FCIDUMP as plain numbers, from which each rank builds its Hamiltonian."""

from dataclasses import dataclass
from typing import Any

from dmet_mpi.common import Array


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
    exchange_basis: dict[str, Any] | None = None  # see `Molecule.exchange_auxiliary`
    guess: Array | None = None  # (nspin, nao, nao): the density that the mean field starts from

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
