"""What the results ask of a system. An observable that it does not have is None."""

from collections.abc import Sequence
from typing import Any

from dmet_mpi.common import Array
from dmet_mpi.mean_field.base import MeanField
from dmet_mpi.symmetry.translations import Translations


class Observables:
    # Whether the local orbitals belong to a model's sites, whose correlations are worth listing.
    lists_correlations = False

    def sites_label(self, orbitals: Array) -> str:
        """Words for the log on where these local orbitals lie, if their numbers do not say it."""
        return ""

    def spin_overlaps(self, mean_field: MeanField, basis: Array) -> Array:
        """(S^T B_alpha, S B_beta), with the overlap S of the alpha and the beta local orbitals.

        This is each channel's basis (nspin, norb, m) over the local orbitals of the other channel.
        S is the identity unless a frozen core or IAOs give each spin local orbitals of its own.
        """
        return basis

    def basis_functions(self, mean_field: MeanField) -> tuple[Any, Array]:
        """PySCF's molecule or cell, and the local orbitals over its functions, for pictures."""
        raise NotImplementedError

    @property
    def basis_set(self) -> Any:
        """PySCF's molecule or cell, where there is one."""
        raise NotImplementedError

    def overlaps_with(self, mean_field: MeanField, functions: Any) -> Array:
        """Those (norb, any) of the local orbitals with the basis of another PySCF molecule."""
        raise NotImplementedError

    def geometry(self) -> dict[str, Any] | None:
        """The unit cell's `vectors`, its sites' `positions` and its orbitals' `sites`."""
        return None

    def bands(
        self, mean_field: MeanField, one_body: Array, density: Array
    ) -> dict[str, Any] | None:
        """The levels of a one-body matrix with their occupations in D; see docs/results.md."""
        return None

    def nuclear_charges(self) -> Array | None:
        """Those of a molecule's or a cell's atoms, less the electrons that an ECP stands for."""
        return None

    def dipole(self, mean_field: MeanField, rdm1: Array) -> list[float] | None:
        """The dipole in debye of a global 1-RDM (nspin, norb, norb)."""
        return None

    def in_input_axes(self, moments: Array) -> Array:
        """Vectors (any, 3) in spin space, whose axes the system may have turned."""
        return moments

    def staggered_magnetization(self, moments: Array) -> float | None:
        """The Neel order parameter of the sites' moments, which are vectors (site, 3) whose z
        component is n_alpha - n_beta."""
        return None

    def order_parameter(self, populations: Array, moments: Array) -> float | None:
        """The order parameter of the pattern that the mean field started from."""
        return None

    def pairing(
        self, cells: Translations, rdm1: Array, fragments: Sequence[Array]
    ) -> dict[str, Any]:
        """`pairing` and `bond_pairing` of docs/results.md, from the first cell's `fragments`."""
        return {"pairing": None, "bond_pairing": None}

    def structure_factors(
        self, cells: Translations, rdm1: Array, within: Sequence[tuple[Array, Array]]
    ) -> dict[str, Any] | None:
        """`within` has each fragment of the first cell, with its correlations (2, n, n)."""
        return None
