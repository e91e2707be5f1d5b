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

SAME = 1e-4  # two overlaps; the inversion of a nearly dependent one loses half of the digits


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
            data = replace(data, guess=_fitting(files.read(_mean_field, table.guess), data))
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


def _mean_field(folder: Path) -> MeanField:
    try:
        reader = newest(folder)[0] if folder.is_dir() else None
    except DmetError as error:
        raise InputError(str(error)) from None
    if reader is None or reader.header["input"]["system"]["kind"] not in ("molecule", "pyscf"):
        raise InputError(f"{folder} is no output folder with the checkpoint of a molecule")
    return records.build(MeanField, state_of(reader)["mean_field"])


def _fitting(mean_field: MeanField, data: MoleculeData) -> Array:
    """Its density, if its orbitals show the same overlap within each atom as this basis has."""
    mol, density = data.mole(data.basis), mean_field.basis_density(mean_field.density)
    if density.shape[-1] == mol.nao:
        everything = np.broadcast_to(np.eye(mean_field.density.shape[1]), mean_field.density.shape)
        change = np.linalg.inv(mean_field.basis_density(everything)[0]) - mol.intor("int1e_ovlp")
        if all(np.abs(change[a:b, a:b]).max() < SAME for a, b in mol.aoslice_by_atom()[:, 2:]):
            return density
    raise InputError(
        "its run has other atoms or another basis; both must be the same, in their order"
    )
