"""Checking a lattice, and reducing it to numbers. A Hubbard lattice is a hypercubic one."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dmet_mpi.errors import InputError
from dmet_mpi.input import limits
from dmet_mpi.input.calculation import Outline
from dmet_mpi.input.deadline import Deadline
from dmet_mpi.input.files import Files
from dmet_mpi.input.findings import Findings
from dmet_mpi.input.settings.schema import HubbardSettings
from dmet_mpi.input.settings.validation import Checked
from dmet_mpi.input.systems.lattice.cell import dimension, unit_cell
from dmet_mpi.symmetry.torus import Torus
from dmet_mpi.systems.electrons import split_electrons
from dmet_mpi.systems.lattice.cells import named_cell, twisted
from dmet_mpi.systems.lattice.double_counting import without_double_counting
from dmet_mpi.systems.lattice.model import Cell, Model, Order
from dmet_mpi.systems.lattice.named import HYPERCUBIC
from dmet_mpi.systems.lattice.spin_terms import in_field
from dmet_mpi.systems.lattice.starts import neel_of, pinning_potential

# By the number of axes. Fragments of up to 4 cells along an axis fit, and in 3D those of 3.
LARGE_SIDES = {1: 2400, 2: 60, 3: 18}
TYPED = 1e-3  # how far a filling may be from that of a whole number, as 0.833 is from 5/6


@dataclass(frozen=True)
class LatticeOutline(Outline):
    deadline: Deadline = field(default_factory=Deadline)  # for the trials that choose its defaults
    allows_ghf: bool = True  # as a default; a Python caller's own solver or bath may not take it


def outline_lattice(
    system: Checked[Any], files: Files, findings: Findings, chooses_size: bool
) -> Outline:
    table, cell, chosen = system.table, None, dict[str, Any]()
    if not system.given("shape") and chooses_size:
        naxis = 2 if isinstance(table, HubbardSettings) else dimension(table, files)
        with findings.collect():
            chosen = _large_lattice(system, naxis)
        table = table.model_copy(update=chosen)
    elif not system.given("shape"):
        findings.faults.append("system.shape: is missing; add it to [system], or set dmet.accuracy")
    if not table.shape:
        return Outline(spin=table.spin)
    shape, n_cells = tuple(table.shape), math.prod(table.shape)
    boundary = [table.boundary] * len(shape) if isinstance(table.boundary, str) else table.boundary
    if len(boundary) != len(shape):
        findings.faults.append(
            f"system.boundary: has {len(boundary)} entries for {len(shape)} axes; "
            "give one word, or a list with one for each axis"
        )
    name = HYPERCUBIC[len(shape) - 1] if isinstance(table, HubbardSettings) else table.name
    with findings.collect():
        if isinstance(table, HubbardSettings):
            cell = named_cell(name, shape, getattr(table, "U", 0.0), table.t, table.t_prime)
        elif system.failed <= {"spin", "boundary", "twist", "pinning"}:
            cell = unit_cell(table, files, findings)
        if cell and n_cells * len(cell.sites) > limits.LATTICE_SITES:
            size, cell = n_cells * len(cell.sites), None
            raise InputError(
                f"system.shape: gives {size:,} sites; the limit is {limits.LATTICE_SITES:,}"
            )
    if cell is None:
        return Outline(spin=table.spin)

    n_sites, torus = n_cells * len(cell.positions), Torus(shape, tuple(boundary), len(cell.sites))
    electrons = table.electrons or (n_cells if name == "three-band" else n_sites)
    if table.filling:
        with findings.collect("system.filling"):
            electrons = _electrons(table, n_sites)
    spin = electrons % 2 if table.spin is None else table.spin
    known_spin, model, norb = table.spin, None, n_cells * torus.width
    count_key = "system.filling" if table.filling else "system.electrons"
    if system.usable("electrons", "filling"):
        with findings.collect():
            nelec = split_electrons(electrons, spin, norb, (count_key, "system.spin"))
            known_spin = spin if system.usable("spin") else None
            if not system.failed and len(boundary) == len(shape):
                model = twisted(_model(table, name, torus, cell, nelec), table.twist)
    resolved = chosen | {"electrons": electrons, "spin": spin}
    sites = (np.arange(n_cells)[:, None] * len(cell.positions) + cell.sites).ravel()
    known = n_sites, sites, shape, known_spin, model, resolved
    return LatticeOutline(*known, deadline=files.deadline, allows_ghf=files.allows_ghf)


def _large_lattice(system: Checked[Any], naxis: int) -> dict[str, Any]:
    """The keys of a lattice that stands for the infinite one. One antiperiodic edge halves the
    degeneracy of its shells."""
    if given := [key for key in ("electrons", "spin", "pinning") if system.given(key)]:
        cure = "; or give system.filling" if given[0] == "electrons" else ""
        raise InputError(f"system.{given[0]}: needs system.shape{cure}")
    edges = {"boundary": ["periodic"] * (naxis - 1) + ["antiperiodic"]}
    return {"shape": [LARGE_SIDES[naxis]] * naxis} | ({} if system.given("boundary") else edges)


def _electrons(table: Any, n_sites: int) -> int:
    """The number that has the filling, or else nearly has it and keeps the spin as it is."""
    exact, parity = table.filling * n_sites, (table.spin or 0) % 2
    paired = 2 * round((exact - parity) / 2) + parity
    near = [round(exact)] if abs(exact - round(exact)) < 1e-6 else [paired, round(exact)]
    for count in [table.electrons] if table.electrons else near:
        if abs(count - exact) <= TYPED * n_sites:
            return count
    if table.electrons:
        raise InputError(f"differs from system.electrons = {table.electrons}; keep one of the two")
    options = " or ".join(f"{n / n_sites:.4f}" for n in (math.floor(exact), math.ceil(exact)))
    raise InputError(
        f"gives {exact:.2f} electrons on {n_sites} sites; use {options}, or another system.shape"
    )


def _model(table: Any, name: str | None, torus: Torus, cell: Cell, nelec: tuple[int, int]) -> Model:
    """Its start is yet to be chosen."""
    neel = neel_of(name, cell, torus.shape, sum(nelec))
    edges = ", ".join(torus.boundary[:1] if len(set(torus.boundary)) == 1 else torus.boundary)
    size, terms = f"lattice {'x'.join(map(str, torus.shape))} ({edges})", tuple[float, ...]()
    if isinstance(table, HubbardSettings):
        text = f"Hubbard {size}, U = {table.U:g}, t = {table.t:g}, t' = {table.t_prime:g}"
        terms = table.U, table.t, table.t_prime
    else:
        text = f"{name + ' ' if name else ''}{size}, {torus.width} to a cell"
        text += f", U = {', '.join(f'{u:g}' for u in cell.U[:8])}"
        text += (", with V" if table.V else "") + (f", J = {table.J or 0:g}" if table.J else "")
    pinning = pinning_potential(table.pinning, neel)
    text += ", pinned" if table.pinning else ""
    text += ", with spin-orbit coupling" if cell.spin_terms else ""
    model = Model(torus, cell, nelec, neel, Order(neel), pinning, text, terms)
    if getattr(table, "double_counting", None) in ("fll", "amf"):
        model = without_double_counting(model, table.double_counting)
    return in_field(replace(model, has_flux=cell.is_complex), table.field)
