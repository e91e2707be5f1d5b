"""Orthonormal local orbitals: on each atom as many as it has basis functions."""

import numpy as np
from pyscf import gto

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.settings.model import MoleculeSettings, PyscfSettings
from dmet_mpi.systems.iao import intrinsic_orbitals
from dmet_mpi.systems.overlap import Overlap, orthonormalized


def localize(
    mol: gto.Mole, overlap: Overlap, density: Array, settings: MoleculeSettings | PyscfSettings
) -> Array:
    """The orbitals (nao, nao), atom by atom. Only IAOs depend on `density` (nspin, nao, nao)."""
    if settings.localization == "iao":
        return intrinsic_orbitals(mol, overlap, density)
    # With one function on each atom, projecting on ANOs changes nothing, and loading them is slow.
    single = np.diff(mol.aoslice_by_atom()[:, 2:]).max() == 1
    reference = "ANO" if settings.pre_orthogonalization == "ano" and not single else None
    if settings.localization == "lowdin" and reference is None:
        orbitals = overlap.inverse_root
    else:
        orbitals = _from_pyscf(mol, settings.localization, reference, overlap.matrix)
    # PySCF drops dependent combinations without a word.
    deviation = np.abs(orbitals.T @ overlap.matrix @ orbitals - np.eye(mol.nao)).max()
    polished = orthonormalized(orbitals, overlap.matrix) if deviation < 1e-3 else None
    if polished is None:
        raise _unavailable(settings.localization, "the projected functions are dependent")
    return polished


def _from_pyscf(mol: gto.Mole, method: str, reference: str | None, overlap: Array) -> Array:
    from pyscf.lo import orth_ao

    try:
        return orth_ao(mol, method, pre_orth_ao=reference, s=overlap)
    except (RuntimeError, ValueError, LookupError) as error:
        raise _unavailable(method, "PySCF's atomic data do not cover it") from error


def _unavailable(method: str, cause: str) -> InputError:
    return InputError(
        f"system.localization: there are no {method} orbitals for this basis ({cause}); set "
        'localization = "lowdin" and pre_orthogonalization = "none"'
    )
