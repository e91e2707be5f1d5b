"""What the embedding asks of a system's two-electron integrals, over its local orbitals."""

from abc import ABC, abstractmethod

from dmet_mpi.common import Array, Progress
from dmet_mpi.integrals.cluster import ClusterIntegrals
from dmet_mpi.mean_field.base import MeanField
from dmet_mpi.numerics.team import Team

OrbitalPairs = tuple[tuple[Array, Array], tuple[Array, Array]]


class TwoBody(ABC):
    """The mean field is an argument because it defines the local orbitals."""

    is_streamed = False  # whether any size of them fits into memory; see `stream_integrals`

    @abstractmethod
    def veff(self, mean_field: MeanField, density: Array, progress: Progress) -> Array:
        """The Coulomb and exchange potential of a density; both are (nspin, norb, ncell)."""

    @abstractmethod
    def cluster(self, mean_field: MeanField, basis: Array, progress: Progress) -> ClusterIntegrals:
        """The integrals over the orbitals `basis` (nspin, norb, m)."""

    @abstractmethod
    def ovov(
        self, mean_field: MeanField, spins: tuple[int, int], pairs: OrbitalPairs, progress: Progress
    ) -> Array:
        """(ia|jb) for the orbitals ((i, a), (j, b)), each (norb, any), of these two channels."""

    def three_index(
        self, mean_field: MeanField, spin: int, pair: tuple[Array, Array], progress: Progress
    ) -> Array:
        """The factors L[P, ia] for two sets of orbitals (norb, any), of fitted integrals."""
        raise NotImplementedError

    def cluster_on(
        self, mean_field: MeanField, basis: Array, atoms: Array, progress: Progress
    ) -> ClusterIntegrals:
        """A `cluster` whose orbitals are expanded, and fitted, on some atoms of a molecule."""
        raise NotImplementedError

    @abstractmethod
    def memory(self, ranks: int = 1) -> float:
        """The bytes that each of so many ranks needs to hold the integrals."""

    @abstractmethod
    def transform_memory(self, nspin: int, size: int, other: int | None = None) -> float:
        """The bytes of work space for a cluster of `size` orbitals, or for `ovov` over `size`
        orbitals i and `other` orbitals a."""

    @property
    def is_sliced(self) -> bool:
        """Whether each rank holds a slice of the integrals, so that any use needs all ranks."""
        return False

    @property
    def n_auxiliary(self) -> int:
        """The length of the index P of the factors, if the integrals are fitted."""
        return 0

    @property
    def is_on_site(self) -> bool:
        """Whether every cluster's integrals are `OnSiteIntegrals`, for which FCI has a kernel."""
        return False

    def keep_within(self, size: float) -> None:  # noqa: B027
        """Keep no more bytes of the integrals in memory than this, on all ranks together. The rest
        go to scratch, or are computed anew for each use."""

    @property
    def common_bytes(self) -> float:
        """What the ranks of a node hold once, beyond each one's `memory`."""
        return 0.0

    def scratch_bytes(self, ranks: int = 1) -> float:
        """The most bytes that one of so many ranks has in the scratch folder."""
        return 0.0

    def spills(self, ranks: int = 1) -> bool:
        """Whether some integrals stay in the scratch folder for want of memory."""
        return self.scratch_bytes(ranks) > 0

    def prepare(self, progress: Progress) -> None:  # noqa: B027
        """Compute the integrals that are kept in memory."""

    def share(self, team: Team) -> None:  # noqa: B027
        """From now on, hold only this rank's slice of integrals that are sliced."""

    def unite(self, progress: Progress) -> None:  # noqa: B027
        """Join the slices on every node, if they fit there. All ranks call this."""

    @property
    def is_united(self) -> bool:
        """Whether that was done, so that a rank needs no other."""
        return False

    def serve(self, progress: Progress) -> None:  # noqa: B027
        """Answer the team's requests for integrals, until no member has any left."""
