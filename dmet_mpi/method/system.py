"""From checked settings to the Hamiltonian and the options of its mean field.

A new kind of system gets its line in the table here, and its table in the schema.
"""

from collections.abc import Callable, Sequence
from typing import Any

from dmet_mpi.input.calculation import Calculation
from dmet_mpi.input.settings.schema import Settings
from dmet_mpi.mean_field.base import MeanFieldOptions
from dmet_mpi.mean_field.terms import Term
from dmet_mpi.numerics.spin import NONCOLLINEAR, PAIRED, RESTRICTED, UNRESTRICTED, SpinSpace
from dmet_mpi.systems.base import Hamiltonian
from dmet_mpi.systems.lattice.generalized import GeneralizedLattice
from dmet_mpi.systems.lattice.hamiltonian import Lattice
from dmet_mpi.systems.lattice.model import Model
from dmet_mpi.systems.records import FcidumpData, MoleculeData


def _lattice(model: Model, table: Any) -> Hamiltonian:
    return GeneralizedLattice(model) if model.generalized else Lattice(model)


def _molecule(data: MoleculeData, table: Any) -> Hamiltonian:
    from dmet_mpi.systems.molecule.frozen_core import FrozenCore  # only these need PySCF
    from dmet_mpi.systems.molecule.hamiltonian import Molecule, MoleculeOptions

    auxiliary = data.auxiliary_basis and data.mole(data.auxiliary_basis)
    options = MoleculeOptions(
        table.localization,
        table.pre_orthogonalization,
        point_charges=data.point_charges,
        dielectric=data.dielectric,
        is_relativistic=table.relativity == "x2c",
    )
    whole = Molecule(data.mole(data.basis), auxiliary, options)
    if data.correlation_basis:
        whole.fit_correlation_in(data.mole(data.correlation_basis))
    if data.exchange_basis:
        whole.fit_exchange_in(data.mole(data.exchange_basis))
    return FrozenCore(whole, data.cores) if any(data.cores) else whole


def _crystal(data: Any, table: Any) -> Hamiltonian:
    from dmet_mpi.systems.crystal.hamiltonian import Crystal

    return Crystal(data)


def _fcidump(data: FcidumpData, table: Any) -> Hamiltonian:
    from dmet_mpi.systems.arrays import Fcidump

    return Fcidump(data.hcore, data.eri, data.nelec, data.constant)


HAMILTONIANS: dict[str, Callable[[Any, Any], Hamiltonian]] = {
    **dict.fromkeys(("hubbard", "lattice"), _lattice),
    "molecule": _molecule,
    "crystal": _crystal,
    "fcidump": _fcidump,
    "pyscf": lambda hamiltonian, table: hamiltonian,
}
SPIN_SPACES = {"rhf": RESTRICTED, "uhf": UNRESTRICTED, "rohf": UNRESTRICTED, "ghf": NONCOLLINEAR}


def build_hamiltonian(calculation: Calculation, terms: Sequence[Term] = ()) -> Hamiltonian:
    table = calculation.settings.system
    hamiltonian = HAMILTONIANS[table.kind](calculation.data, table)
    hamiltonian.add_terms(terms)
    return hamiltonian


def spin_space(settings: Settings) -> SpinSpace:
    table = settings.mean_field
    return PAIRED if table.pairing else SPIN_SPACES[str(table.method)]


def mean_field_options(settings: Settings) -> MeanFieldOptions:
    table = settings.mean_field
    limits = table.smearing_beta, table.max_iterations, table.allow_unconverged
    kinds = settings.fit.region == "impurity", table.method == "rohf"
    moments: Any = table.moments if settings.system.kind == "molecule" else None
    return MeanFieldOptions(
        spin_space(settings), *limits, *kinds, moments=moments, functional=table.orbitals
    )
