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
    """The orbitals (nao, nao), atom by atom.

    Only IAOs depend on `density` (nspin, nao, nao), and only meta-Lowdin orbitals on the
    pre-orthogonalisation: Lowdin orbitals are plain S^(-1/2).
    """
    if settings.localization == "iao":
        return intrinsic_orbitals(mol, overlap, density)
    if settings.localization == "lowdin":
        return overlap.inverse_root
    return _meta_lowdin(mol, "ANO" if settings.pre_orthogonalization == "ano" else None, overlap)


def _meta_lowdin(mol: gto.Mole, reference: str | None, overlap: Overlap) -> Array:
    from pyscf.lo import orth_ao

    try:
        orbitals = orth_ao(mol, "meta-lowdin", pre_orth_ao=reference, s=overlap.matrix)
    except (RuntimeError, ValueError, LookupError) as error:
        raise _unavailable("PySCF's atomic data do not cover it") from error
    # PySCF drops dependent combinations without a word.
    deviation = np.abs(orbitals.T @ overlap.matrix @ orbitals - np.eye(mol.nao)).max()
    polished = orthonormalized(orbitals, overlap.matrix) if deviation < 1e-3 else None
    if polished is None:
        raise _unavailable("its projected functions are dependent")
    return polished


def _unavailable(cause: str) -> InputError:
    return InputError(
        f"system.localization: this basis has no meta-lowdin orbitals, as {cause}; set "
        'pre_orthogonalization = "none", or localization = "lowdin"'
    )
