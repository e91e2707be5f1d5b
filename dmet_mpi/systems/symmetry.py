"""What the fragmentation asks of a system's symmetry. The defaults describe one that has none."""

from collections.abc import Sequence
from typing import Any

from dmet_mpi.common import Array
from dmet_mpi.mean_field.base import MeanField, MeanFieldOptions
from dmet_mpi.symmetry.displacements import Displacements


class SystemSymmetry:
    # Whether the orbitals lie in equal cells. The symmetry is then known before the mean field.
    is_periodic = False

    def expected_cells(self, options: MeanFieldOptions, fragments: Sequence[Array]) -> int:
        """The number of translations that the mean field is likely to keep."""
        return 1

    def point_operations(self, mean_field: MeanField) -> list[Any]:
        """Sparse orthogonal matrices (norb, norb) that move sites and keep the Hamiltonian.

        The caller must test whether they also keep the fragments and the density.
        """
        return []

    def displacements(
        self, parts: Sequence[Sequence[Array]] | None, mean_field: MeanField | None
    ) -> Displacements:
        """The directions in which the atoms can feel a force.

        An operation counts only if it keeps the mean field, where that is given, and maps each list
        of sets of local orbitals in `parts` onto itself. With `parts=None`, none counts.
        """
        raise NotImplementedError

    def spin_flip(self, mean_field: MeanField, owners: Array) -> Any:
        """A sparse signed permutation that keeps the Hamiltonian, the mean field and the fragments
        when the spins are exchanged too; or None. `owners` has the fragment of each orbital."""
        return None
