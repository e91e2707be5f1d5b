"""Checking a Hubbard lattice."""

import math

import numpy as np

from dmet_mpi.input import limits
from dmet_mpi.input.calculation import LatticeData, Outline
from dmet_mpi.input.electrons import split_electrons
from dmet_mpi.input.findings import Findings
from dmet_mpi.input.schema import HubbardSettings
from dmet_mpi.input.validation import Checked


def outline_lattice(system: Checked[HubbardSettings], findings: Findings) -> Outline:
    table = system.table
    if not system.usable("shape"):
        return Outline(spin=table.spin)
    shape, n_sites = tuple(table.shape), math.prod(table.shape)
    boundary = [table.boundary] * len(shape) if isinstance(table.boundary, str) else table.boundary
    if len(boundary) != len(shape):
        findings.faults.append(
            f"system.boundary: has {len(boundary)} entries for {len(shape)} axes; "
            "give one word, or a list with one for each axis"
        )
    if n_sites > limits.LATTICE_SITES:
        findings.faults.append(
            f"system.shape: gives {n_sites:,} sites; the limit is {limits.LATTICE_SITES:,}"
        )
        return Outline(spin=table.spin)

    electrons = n_sites if table.electrons is None else table.electrons
    spin = electrons % 2 if table.spin is None else table.spin
    known_spin, data = table.spin, None
    if system.usable("electrons"):
        with findings.collect():
            nelec = split_electrons(electrons, spin, n_sites, ("system.electrons", "system.spin"))
            known_spin = spin if system.usable("spin") else None
            if not system.failed:
                data = LatticeData(shape, tuple(boundary), nelec)
    resolved = {"electrons": electrons, "spin": spin}
    return Outline(n_sites, np.arange(n_sites), shape, known_spin, data, resolved)
