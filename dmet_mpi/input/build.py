"""From checked settings to the objects that the numerical code takes.

A new Hamiltonian, bath or update gets its line in a table here, and its name in the schema.
"""

from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any

from dmet_mpi.dmet.convergence import Convergence
from dmet_mpi.dmet.impurities import SolveOptions
from dmet_mpi.dmet.updates.base import OneShot, Update
from dmet_mpi.dmet.updates.block_fit import BlockFit, BlockFitOptions
from dmet_mpi.embedding.baths.base import Bath
from dmet_mpi.embedding.baths.schmidt import SchmidtBath
from dmet_mpi.embedding.fragmentation import Fragmentation
from dmet_mpi.fitting.gradient import Hyperparameters
from dmet_mpi.fitting.methods import METHODS, FitOptions
from dmet_mpi.hamiltonians.base import Hamiltonian, MeanFieldOptions
from dmet_mpi.hamiltonians.hubbard import Hubbard
from dmet_mpi.hamiltonians.lattice import Lattice
from dmet_mpi.input.calculation import Calculation, FcidumpData, LatticeData, MoleculeData
from dmet_mpi.input.schema import Settings
from dmet_mpi.solvers import SolverOptions

IN_CORE_SHARE = 0.5  # of a rank's memory for four-index integrals; the impurities need the rest

UpdateFactory = Callable[[Fragmentation], Update]


def _hubbard(data: LatticeData, table: Any, memory: float) -> Hamiltonian:
    return Hubbard(Lattice(data.shape, data.boundary), table.U, table.t, table.t_prime, data.nelec)


def _molecule(data: MoleculeData, table: Any, memory: float) -> Hamiltonian:
    from dmet_mpi.hamiltonians.molecule import Molecule  # only these need PySCF

    auxiliary = data.auxiliary_basis and data.mole(data.auxiliary_basis)
    return Molecule(data.mole(data.basis), auxiliary, molecule_options(table, memory))


def _fcidump(data: FcidumpData, table: Any, memory: float) -> Hamiltonian:
    from dmet_mpi.hamiltonians.arrays import Fcidump

    return Fcidump(data.hcore, data.eri, data.nelec, data.constant)


def _block_fit(fragmentation: Fragmentation, settings: Settings) -> Update:
    fit, dmet = settings.fit, settings.dmet
    hyper = Hyperparameters(
        **{each.name: getattr(fit, each.name) for each in fields(Hyperparameters)}
    )
    method = FitOptions(fit.method, fit.tolerance, hyper, fit.branch == "paper")
    options = BlockFitOptions(
        method, dmet.acceleration == "diis", dmet.update_fock, dmet.anchor_after
    )
    return BlockFit(fragmentation, options)


HAMILTONIANS: dict[str, Callable[[Any, Any, float], Hamiltonian]] = {
    "hubbard": _hubbard,
    "molecule": _molecule,
    "fcidump": _fcidump,
    "pyscf": lambda hamiltonian, table, memory: hamiltonian,
}
UPDATES: dict[str, Callable[[Fragmentation, Settings], Update]] = {
    **dict.fromkeys(METHODS, _block_fit),
    "none": lambda fragmentation, settings: OneShot(fragmentation),
}


def build_hamiltonian(calculation: Calculation, memory: float) -> Hamiltonian:
    """For a rank that has `memory` bytes."""
    table = calculation.settings.system
    return HAMILTONIANS[table.kind](calculation.data, table, memory)


def build_bath(settings: Settings) -> Bath:
    return SchmidtBath()


def build_update(settings: Settings) -> UpdateFactory:
    return partial(UPDATES[settings.fit.method], settings=settings)  # type: ignore[call-arg]


def molecule_options(table: Any, memory: float = 0.0) -> Any:
    from dmet_mpi.hamiltonians.molecule import MoleculeOptions

    return MoleculeOptions(table.localization, table.pre_orthogonalization, IN_CORE_SHARE * memory)


def mean_field_options(settings: Settings) -> MeanFieldOptions:
    table = settings.mean_field
    return MeanFieldOptions(table.method == "rhf", **table.model_dump(exclude={"method"}))


def solve_options(settings: Settings) -> SolveOptions:
    table = settings.solver
    solver = SolverOptions(table.max_iterations, table.bond_dimension)
    return SolveOptions(solver, table.tolerance, table.electron_tolerance, table.warm_start)


def build_convergence(settings: Settings, update: Update) -> Convergence:
    dmet, tolerance = settings.dmet, settings.solver.tolerance
    limits = dmet.max_iterations, dmet.energy_tolerance, dmet.density_tolerance, tolerance
    return Convergence(update.self_consistent, *limits)
