"""Checking a molecule, and reducing it to numbers."""

from dataclasses import replace
from typing import Any

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.input import limits
from dmet_mpi.input.calculation import MoleculeData, Outline
from dmet_mpi.input.electrons import split_electrons
from dmet_mpi.input.elements import NUCLEAR_CHARGE
from dmet_mpi.input.files import Files
from dmet_mpi.input.findings import Findings, listed
from dmet_mpi.input.formats.geometry import Frame
from dmet_mpi.input.settings.schema import MoleculeSettings
from dmet_mpi.input.settings.validation import Checked
from dmet_mpi.input.systems.auxiliary import (
    FREE_ATOM,
    auxiliary_bases,
    correlation_bases,
    is_free_atom,
)
from dmet_mpi.input.systems.basis import (
    check_cores,
    choose_basis,
    choose_ecp,
    is_file_name,
    library_name,
)
from dmet_mpi.input.systems.basis_library import Source, count_functions, load_basis
from dmet_mpi.input.systems.charge import charge_and_spin
from dmet_mpi.input.systems.default_auxiliary import (
    Element,
    free_atom_correlation_basis,
    usual_auxiliary_basis,
)
from dmet_mpi.input.systems.frames import in_bohr, own_frame
from dmet_mpi.input.systems.frozen_core import default_frozen_core, frozen_orbitals
from dmet_mpi.input.systems.surroundings import surroundings_of

FILE_KEYS = ("basis", "ecp", "density_fitting", "correlation_fitting")


def outline_molecule(
    system: Checked[MoleculeSettings],
    files: Files,
    findings: Findings,
    frame: Frame | None,
    has_theory: bool = False,
) -> Outline:
    """`frame` is the geometry of a scan's point; it stands in for the table's own."""
    table = system.table
    if frame is None:
        frame, resolved = own_frame(system, files, findings)
    else:
        resolved = {"atoms": frame.as_text(), "geometry": None}
    symbols = frame.symbols if frame else ()
    names, ecp = _basis_sets(system, tuple(dict.fromkeys(symbols)), files, findings)
    if frame is None:
        return Outline(spin=table.spin)
    resolved |= {
        key: absolute(getattr(table, key), files) for key in FILE_KEYS if system.usable(key)
    }
    resolved["unit"] = frame.unit or table.unit
    if isinstance(table.point_charges, str):
        resolved["point_charges"] = str(files.path(table.point_charges))
    elif table.point_charges is None and frame.point_charges is not None:
        resolved["point_charges"] = frame.point_charges.tolist()
    coordinates = in_bohr(system, frame, findings)
    ghosts = _ghosts(table, len(symbols), findings)
    nuclei = {atom: point for atom, point in enumerate(coordinates) if atom not in ghosts}
    surroundings = surroundings_of(table, frame, nuclei, files, findings)

    basis = {symbol: load_basis(name, symbol) for symbol, name in names.items()}
    elements = [
        Element(s, basis[s], library_name(names[s]), ecp.get(s)) for s in names if ecp is not None
    ]
    auxiliary, correlation = None, None
    if fitting := table.density_fitting:
        with findings.collect("system.density_fitting"):
            named = fitting if isinstance(fitting, str) else None
            auxiliary = auxiliary_bases(named, elements, files, findings, not has_theory)
    if table.correlation_fitting or has_theory:
        with findings.collect("system.correlation_fitting"):
            correlation = correlation_bases(table.correlation_fitting, elements, files, findings)
    orbital_sites = _orbital_sites(symbols, basis, findings)
    spin, data, cores = table.spin, None, tuple[int, ...]()
    numbers = np.array([NUCLEAR_CHARGE[symbol] for symbol in symbols])
    frozen = default_frozen_core(elements) if table.frozen_core is None else table.frozen_core
    resolved["frozen_core"] = frozen
    if frozen is not False and elements:
        with findings.collect():
            counts = {each.symbol: frozen_orbitals(frozen, each) for each in elements}
            cores = tuple(counts[s] if atom in nuclei else 0 for atom, s in enumerate(symbols))
    if ecp is not None and system.usable("charge", "spin"):
        with findings.collect():
            neutral = sum(
                NUCLEAR_CHARGE[s] - (ecp[s][0] if s in ecp else 0)
                for s in (symbols[atom] for atom in nuclei)
            )
            charge, spin = charge_and_spin(system, frame, neutral, findings)
            norb = None if orbital_sites is None else len(orbital_sites)
            split_electrons(neutral - charge, spin, norb, ("system.charge", "system.spin"))
            resolved |= {"charge": charge, "spin": spin}
            data = MoleculeData(
                symbols,
                coordinates,
                basis,
                ecp,
                auxiliary,
                charge,
                spin,
                cores,
                correlation,
                ghosts,
                *surroundings,
            )
    if any(cores) and orbital_sites is not None:
        sizes = np.maximum(np.bincount(orbital_sites) - cores, 0)
        orbital_sites = np.repeat(np.arange(len(symbols)), sizes)
    outline = Outline(
        len(symbols), orbital_sites, None, spin, data, resolved, (numbers, coordinates)
    )
    return replace(outline, former=_former(outline, table, elements)) if data else outline


def _ghosts(table: MoleculeSettings, n_atoms: int, findings: Findings) -> tuple[int, ...]:
    ghosts = tuple(sorted(set(table.ghosts or ())))
    if beyond := [atom for atom in ghosts if atom >= n_atoms]:
        findings.faults.append(
            f"system.ghosts: there is no atom {listed(beyond)}; indices count from 0, so the last "
            f"of the {n_atoms} is {n_atoms - 1}"
        )
    elif len(ghosts) == n_atoms:
        findings.faults.append("system.ghosts: lists every atom; leave at least one real")
    else:
        return ghosts
    return ()


def _former(outline: Outline, table: MoleculeSettings, elements: list[Element]) -> Outline | None:
    """With PySCF's auxiliary basis sets, if their check has replaced any."""
    data, changes = outline.data, {}
    if table.density_fitting is True or is_free_atom(table.density_fitting):
        changes["auxiliary_basis"] = {e.symbol: usual_auxiliary_basis(e) for e in elements}
    if data.correlation_basis and is_free_atom(table.correlation_fitting or FREE_ATOM):
        changes["correlation_basis"] = {
            e.symbol: free_atom_correlation_basis(e, is_checked=False) for e in elements
        }
    is_same = all(getattr(data, name) == value for name, value in changes.items())
    return None if is_same else replace(outline, data=replace(data, **changes))


def absolute(given: Any, files: Files) -> Any:
    """A basis or ECP key with its files as absolute paths, so that it loads from anywhere."""
    if isinstance(given, dict):
        return {key: absolute(value, files) for key, value in given.items()}
    return str(files.path(given)) if isinstance(given, str) and is_file_name(given) else given


def _basis_sets(
    system: Checked[MoleculeSettings], elements: tuple[str, ...], files: Files, findings: Findings
) -> tuple[dict[str, Source], dict[str, Any] | None]:
    """By element: the basis's name (none after a fault) and the ECP (None)."""
    table = system.table
    names: dict[str, Source] = {}
    chosen = ecp = None
    if system.usable("basis"):
        with findings.collect("system.basis"):
            names = choose_basis(table.basis, elements, files)
    if system.usable("ecp"):
        with findings.collect("system.ecp"):
            chosen = choose_ecp(table.ecp, elements, files)
        if chosen is not None:
            with findings.collect():
                findings.warnings += check_cores(names, chosen, table.relativity, table.check_basis)
                ecp = chosen
    return names, ecp


def _orbital_sites(
    symbols: tuple[str, ...], basis: dict[str, Any], findings: Findings
) -> Array | None:
    if not basis:
        return None
    functions = {symbol: count_functions(shells) for symbol, shells in basis.items()}
    counts = [functions[symbol] for symbol in symbols]
    if sum(counts) > limits.MOLECULE_ORBITALS:
        findings.faults.append(
            f"system.basis: gives {sum(counts):,} orbitals; "
            f"the limit is {limits.MOLECULE_ORBITALS:,}"
        )
        return None
    return np.repeat(np.arange(len(symbols)), counts)
