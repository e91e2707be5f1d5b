"""What a method has found out about the electrons. Every property is a function of this."""

from dataclasses import dataclass, field
from typing import Any

from dmet_mpi.common import Array
from dmet_mpi.embedding.fragmentation import Fragmentation
from dmet_mpi.embedding.self_energy import SelfEnergy


@dataclass(frozen=True)
class HighLevel:
    """The correlated state, as the fragments' shares make it up."""

    rdm1: Array  # (nspin, norb, ncell); its fragment blocks are what the fit matches
    totals: dict[str, float]  # the energy of each functional, by name
    spin_squares: Array  # (nfragment,): S^2 of each fragment's impurity
    double_occupancy: Array  # (norb,)
    uncertainty: float  # of the 1-RDM's elements, where a solver truncates
    # (nfragment,) of each functional; with the constant they sum to its total.
    shares: dict[str, Array] = field(default_factory=dict)
    # (2, ncell, most orbitals): of spin and of charge, with the orbitals of the same fragment.
    correlations: Array | None = None
    # sum_x |dN_x| times half the gap of cluster x: what a wrong number of electrons leaves open in
    # the energies. It is None in a checkpoint from before these were corrected for that error.
    energy_uncertainty: float | None = None


@dataclass(frozen=True)
class OneParticle:
    """The 1-RDM of a run with `dmet.theory`."""

    theory: str  # "mean field", "mp2" or "ccsd"
    rdm1: Array


@dataclass(frozen=True, eq=False)
class ElectronicState:
    """It needs neither ranks nor files. The matrices are (nspin, norb, ncell)."""

    fragmentation: Fragmentation
    density: Array  # the low-level D
    fock: Array  # the f, and
    potential: Array  # the u, of whose sum D fills some levels
    clusters: dict[str, Array]  # the orbitals of each solved cluster, by the name of its files
    is_final: bool  # whether the run has ended; only then are the costly properties due
    has_levels: bool = True  # those of f + u mean nothing after a fit without a match
    gap: float | None = None  # between those levels
    correlated: HighLevel | None = None  # if the method has a correlated 1-RDM
    fragment_energies: Array | None = None
    natural: tuple[Array, Array] | None = None  # occupations and orbitals, of a part alone
    self_energy: SelfEnergy | None = None
    spectra: Any = None  # the table [spectra], if the input has it
    one_particle: OneParticle | None = None

    @property
    def correlated_rdm1(self) -> Array | None:
        if self.correlated:
            return self.correlated.rdm1
        own = self.one_particle
        return own.rdm1 if own and own.theory != "mean field" else None


def cluster_name(index: int) -> str:
    return f"cluster_{index:03d}"
