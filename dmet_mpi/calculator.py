"""The calculator for ASE.

Importing this under a launcher starts MPI, so that ASE sees it and writes its files only once.
"""

import hashlib
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.calculators import calculator

from dmet_mpi.api import run
from dmet_mpi.driver.result import Result
from dmet_mpi.errors import InputError
from dmet_mpi.input.settings.schema import TABLES, DmetSettings
from dmet_mpi.parallel.launch import world

world()

FROM_THE_ATOMS = ("kind", "atoms", "geometry", "unit", "cell", "fractional", "scale")


class Calculator(calculator.Calculator):
    """Energies and forces, in ASE's units. Under MPI, every rank runs the same script.

    `keys` are whole tables of the input, as in `active={"atoms": [0]}`, or single keys of [dmet]
    and [system], as in `theory="ccsd(t)"` and `basis="cc-pvdz"`. With `output`, each geometry gets
    a folder within it, from which the same script goes on after a stop. `result` is the last one.
    """

    implemented_properties = ["energy", "free_energy", "forces"]
    discard_results_on_any_change = True
    result: Result | None = None

    def __init__(
        self,
        *,
        output: str | os.PathLike[str] | None = None,
        comm: Any = None,
        solver: Any = None,
        verbose: bool = False,
        **keys: Any,
    ) -> None:
        is_table = isinstance(solver, Mapping)
        super().__init__(**keys, **({"solver": solver} if is_table else {}))
        self._output = None if output is None else Path(output)
        self._options = {"comm": comm, "solver": None if is_table else solver, "verbose": verbose}

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = calculator.all_changes,
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        assert self.atoms is not None
        self.results, tables = {}, self._tables(self.atoms)
        name = hashlib.sha256(repr(tables).encode()).hexdigest()[:12]
        folder = self._output and self._output / name
        self.result = result = run(
            tables,
            output=folder,
            restart=bool(folder),
            forces="forces" in properties,
            **self._options,
        )
        if not result.converged:
            raise calculator.CalculationFailed(f"dmet_mpi did not converge: {result.warnings[-1]}")
        self.results = dict.fromkeys(("energy", "free_energy"), result.energy * units.Hartree)
        if result.forces is not None:
            self.results["forces"] = np.array(result.forces) * units.Hartree / units.Bohr

    def _tables(self, atoms: Atoms) -> dict[str, Any]:
        tables: dict[str, Any] = {"system": {}, "dmet": {}}
        for key, value in self.parameters.items():
            if key == "system" or key in TABLES:
                tables[key] = {**tables.get(key, {}), **value}
            else:
                tables["dmet" if key in DmetSettings.model_fields else "system"][key] = value
        if given := [key for key in FROM_THE_ATOMS if key in tables["system"]]:
            raise InputError(f"{given[0]}: the calculator takes that from its atoms")
        if atoms.pbc.any() and not atoms.pbc.all():
            raise InputError("atoms.pbc: must be true on all axes or none; give a slab some vacuum")
        lines = zip(atoms.get_chemical_symbols(), atoms.positions.round(10).tolist(), strict=True)
        system = {
            "kind": "molecule",
            "atoms": "\n".join(f"{s} {x} {y} {z}" for s, (x, y, z) in lines),
        }
        sums = {"spin": atoms.get_initial_magnetic_moments(), "charge": atoms.get_initial_charges()}
        system |= {key: round(each.sum()) for key, each in sums.items() if round(each.sum())}
        if atoms.pbc.all():
            system |= {"kind": "crystal", "cell": atoms.cell.array.tolist()}
        return tables | {"system": system | tables["system"]}
