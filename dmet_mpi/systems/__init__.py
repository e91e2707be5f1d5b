"""Hamiltonians and their mean fields, behind the one interface `System`."""

from dmet_mpi.settings.calculation import Calculation, FcidumpData, LatticeData, MoleculeData
from dmet_mpi.settings.model import MoleculeSettings
from dmet_mpi.systems.base import MeanField, System
from dmet_mpi.systems.translations import Translations

__all__ = ["MeanField", "System", "Translations", "build_system"]


def build_system(calculation: Calculation) -> System:
    """The Hamiltonian of an input. Only what this kind of system needs is imported."""
    match calculation.data, calculation.settings.system:
        case LatticeData() as lattice, _:
            from dmet_mpi.systems.hubbard import Hubbard

            return Hubbard(lattice)
        case MoleculeData() as molecule, MoleculeSettings() as settings:
            from dmet_mpi.systems.molecule import Molecule

            return Molecule(molecule, settings)
        case FcidumpData() as integrals, _:
            from dmet_mpi.systems.fcidump import FcidumpSystem

            return FcidumpSystem(integrals)
    raise TypeError("this calculation's system does not come from an input file")
