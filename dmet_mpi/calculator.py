"""The calculator for ASE.

Importing this under a launcher starts MPI and tells ASE of it, so that ASE writes its files once.
"""

import hashlib
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms, parallel, units
from ase.calculators import calculator

from dmet_mpi.api import run
from dmet_mpi.errors import InputError
from dmet_mpi.input.ase_atoms import stated_in, with_atoms
from dmet_mpi.input.settings.schema import TABLES, DmetSettings
from dmet_mpi.method.result import Result
from dmet_mpi.parallel.launch import world

SAME_PLACE = 1e-7  # angstrom; the ranks' own optimisers differ by rounding at most
OPTIONS = ("output", "comm", "verbose")  # the keywords that change no result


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
        self._options: dict[str, Any] = {"solver": None}
        super().__init__(output=output, comm=comm, solver=solver, verbose=verbose, **keys)

    def set(self, **keys: Any) -> dict[str, Any]:
        """Change any keyword of the constructor. None gives a key its default again."""
        self._options |= {name: keys.pop(name) for name in OPTIONS if name in keys}
        if "solver" in keys:  # ASE stores its parameters as JSON, so only a table can be one
            own = None if isinstance(keys["solver"], Mapping) else keys.pop("solver")
            self._options["solver"] = own
            self.parameters.pop("solver", None)
            self.reset()
        return super().set(**keys)

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        """ASE's own comparison does not look at `atoms.info`."""
        changes = list(super().check_state(atoms, tol))
        if self.atoms and stated_in(self.atoms) != stated_in(atoms):
            changes.append("info")
        return changes

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = calculator.all_changes,
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        assert self.atoms is not None
        self.results, options = {}, dict(self._options)
        _require_same_on_all_ranks(self.atoms, options["comm"] or world())
        tables = with_atoms(self._tables(), self.atoms)
        name = hashlib.sha256(repr(tables).encode()).hexdigest()[:12]
        options["output"] = folder = options["output"] and Path(options["output"], name)
        forces = "forces" in properties
        self.result = result = run(tables, restart=bool(folder), forces=forces, **options)
        if not result.converged:
            raise calculator.CalculationFailed(f"dmet_mpi did not converge: {result.warnings[-1]}")
        self.results = dict.fromkeys(("energy", "free_energy"), result.energy * units.Hartree)
        if result.forces is not None:
            self.results["forces"] = np.array(result.forces) * units.Hartree / units.Bohr

    def _tables(self) -> dict[str, Any]:
        tables: dict[str, Any] = {"system": {}, "dmet": {}}
        for key, value in self.parameters.items():
            if value is None:
                continue
            if key == "system" or key in TABLES:
                table = value if isinstance(value, Mapping) else {"method": value}
                tables[key] = {**tables.get(key, {}), **table}
            else:
                tables["dmet" if key in DmetSettings.model_fields else "system"][key] = value
        return tables


def _require_same_on_all_ranks(atoms: Atoms, comm: Any) -> None:
    """The root's atoms are computed, and every rank takes the result for that of its own."""
    if comm is None:
        return
    own = np.hstack([atoms.numbers, atoms.positions.ravel(), atoms.cell.array.ravel()])
    first = comm.bcast(own)
    is_same = own.shape == first.shape and np.abs(own - first).max() < SAME_PLACE
    if not all(comm.allgather(is_same)):
        raise InputError(
            "atoms: the ranks hold different ones, but share one calculation. Seed their random "
            "numbers alike, or give each group of ranks a calculator with its own comm"
        )


def _tell_ase(comm: Any) -> None:
    """ASE chooses its communicator at its first use, which may be over by now. One that another
    program has chosen through ASE's hook is left alone."""
    its = parallel.world
    if comm and isinstance(its, parallel.MPI) and isinstance(its.comm, parallel.DummyMPI | None):
        its.comm = parallel.MPI4PY(comm)  # type: ignore[abstract]


_tell_ase(world())
