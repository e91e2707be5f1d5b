"""A crystal as numbers only, from which each rank builds PySCF's objects."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dmet_mpi.common import Array


@dataclass(frozen=True)
class CrystalSystem:
    vectors: Array  # (3, 3), in bohr
    symbols: tuple[str, ...]
    coordinates: Array  # (natom, 3), in bohr
    basis: dict[str, Any]  # by element, in PySCF's nested lists, as are the next two
    pseudo: dict[str, Any]
    auxiliary_basis: dict[str, Any]
    kmesh: tuple[int, ...]
    nelec: tuple[int, int]  # of the whole supercell
    ewald: bool
    localization: str = "lowdin"
    cores: tuple[int, ...] = ()  # the frozen orbitals of each atom, if there are any
    moments: tuple[float, ...] | None = None  # of each atom, to start from
    precision: float = 1e-8  # of the lattice sums; PySCF's default

    def cell(self, basis: dict[str, Any] | None = None) -> Any:
        from pyscf.data.elements import charge
        from pyscf.pbc import gto

        electrons = sum(
            sum(self.pseudo[s][0]) if s in self.pseudo else charge(s) for s in self.symbols
        )
        cell = gto.Cell(
            a=np.array(self.vectors),
            atom=list(zip(self.symbols, self.coordinates.tolist(), strict=True)),
            unit="bohr",
            basis=basis or self.basis,
            pseudo=self.pseudo or None,
            spin=electrons % 2,  # only so that PySCF accepts the cell
            precision=self.precision,
            max_memory=WORK_SPACE / 1e6,
            verbose=0,
        )
        return cell.build(dump_input=False, parse_arg=False)


WORK_SPACE = 1e9  # bytes; PySCF takes no less, and is no faster with more
