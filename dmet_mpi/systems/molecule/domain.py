"""The part of a molecule's fitted integrals that the orbitals of one domain need."""

from dmet_mpi.common import Array, Progress
from dmet_mpi.integrals.cluster import ThreeIndexIntegrals
from dmet_mpi.integrals.local_fit import LocalFit
from dmet_mpi.mean_field.base import MeanField
from dmet_mpi.systems.molecule.two_body import MoleculeTwoBody


class DomainTwoBody:
    """The two methods of `TwoBody` that a theory uses. They need no other rank."""

    def __init__(self, whole: MoleculeTwoBody, atoms: Array) -> None:
        self.fit = LocalFit(whole.mol, whole.auxiliary, atoms)

    def cluster(
        self, mean_field: MeanField, basis: Array, progress: Progress
    ) -> ThreeIndexIntegrals:
        orbitals = mean_field.in_integral_basis(basis)
        return ThreeIndexIntegrals(tuple(self.fit.factors(c, None, progress) for c in orbitals))

    def three_index(
        self, mean_field: MeanField, spin: int, pair: tuple[Array, Array], progress: Progress
    ) -> Array:
        left, right = (mean_field.in_integral_basis(each[None])[-spin] for each in pair)
        return self.fit.factors(left, right, progress)
