"""The keys of [mean_field] that choose a molecule's determinant: `orbitals` and `guess`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dmet_mpi.checkpoint import records
from dmet_mpi.checkpoint.migrations import state_of
from dmet_mpi.checkpoint.saving import newest
from dmet_mpi.common import Array
from dmet_mpi.errors import DmetError, InputError
from dmet_mpi.input.calculation import Outline
from dmet_mpi.input.files import Files
from dmet_mpi.input.findings import Findings
from dmet_mpi.input.settings.schema import MeanFieldSettings
from dmet_mpi.input.systems.functional import functional_name
from dmet_mpi.mean_field.base import MeanField
from dmet_mpi.systems.records import MoleculeData

ELECTRONS = 0.1  # the share by which a guess's electrons may be off, in the overlap of this basis


def with_start(
    table: MeanFieldSettings, outline: Outline, files: Files, findings: Findings
) -> Outline:
    keys, data = dict[str, Any](), outline.data
    if table.orbitals:
        with findings.collect("mean_field.orbitals"):
            keys["orbitals"] = _plain_functional(table.orbitals)
    if table.guess and isinstance(data, MoleculeData) and data.basis:
        keys["guess"] = str(files.path(table.guess))
        with findings.collect("mean_field.guess"):
            data = replace(data, guess=_fitting(files.read(_density, table.guess), data))
    return replace(outline, data=data, start=keys)


def _plain_functional(written: str) -> str:
    """A correction for dispersion does not change the orbitals."""
    from pyscf.dft import libxc
    from pyscf.scf.dispersion import parse_dft

    name = parse_dft(functional_name(written))[0]
    if libxc.rsh_coeff(name)[0] or libxc.is_nlc(name):
        raise InputError(
            f'{written} has a long-range part; use a functional such as "pbe0" or "tpss"'
        )
    return name


def _density(folder: Path) -> Array:
    """That of the mean field, over the basis functions."""
    try:
        reader = newest(folder)[0] if folder.is_dir() else None
    except DmetError as error:
        raise InputError(str(error)) from None
    if reader is None or reader.header["input"]["system"]["kind"] not in ("molecule", "pyscf"):
        raise InputError(f"{folder} is no output folder with the checkpoint of a molecule")
    mean_field = records.build(MeanField, state_of(reader)["mean_field"])
    return mean_field.basis_density(mean_field.density)


def _fitting(density: Array, data: MoleculeData) -> Array:
    mol = data.mole(data.basis)
    if density.shape[-1] == mol.nao:
        electrons = np.vdot(density[0] + density[-1], mol.intor("int1e_ovlp"))
        if abs(electrons - mol.nelectron) < max(ELECTRONS * mol.nelectron, 2.5):
            return density
    raise InputError(
        "its run has other atoms or another basis; both must be the same, in their order"
    )
