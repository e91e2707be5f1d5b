"""The interaction energy: the whole less its monomers, each among the others' ghost atoms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np

from dmet_mpi.errors import InputError
from dmet_mpi.input.calculation import Calculation
from dmet_mpi.input.deadline import Deadline
from dmet_mpi.input.settings.schema import MoleculeSettings, Settings
from dmet_mpi.mean_field.terms import Term
from dmet_mpi.method.result import Result
from dmet_mpi.properties.comparison import weighted_sum
from dmet_mpi.report.theory_text import interaction_lines
from dmet_mpi.spelling import listed
from dmet_mpi.symmetry import point_group
from dmet_mpi.systems.molecule.surroundings import charges_energy
from dmet_mpi.systems.molecule.symmetry import SYMMETRIC_GEOMETRY
from dmet_mpi.systems.records import MoleculeData
from dmet_mpi.workflows.base import Done, Part, Workflow, with_warnings_of
from dmet_mpi.workflows.basis_limit import at_basis_limit, companion

Keys = dict[str, Any]  # of [system]


@dataclass
class Counterpoise(Workflow):
    settings: Settings
    parts: list[Part]  # the distinct monomers, and then the whole
    monomers: list[str | float]  # the name of each one's part, or its energy if it has no electrons

    def expand(self, done: Done) -> Sequence[Part]:
        return self.parts

    def combine(self, done: Done) -> Result:
        results = {name: each.result for name, each in done.items()}
        whole, names = results.pop(""), [x for x in self.monomers if isinstance(x, str)]
        nuclei = sum(x for x in self.monomers if not isinstance(x, str))
        runs = [whole.record, *(results[name].record for name in names)]
        difference = weighted_sum(np.array([1.0] + [-1.0] * len(names)), runs)
        interaction = {
            "error_estimate": difference.error_estimate,
            "parts": difference.parts | {"mean_field": difference.parts["mean_field"] - nuclei},
            "monomer_energies": [
                results[x].energy if isinstance(x, str) else x for x in self.monomers
            ],
        }
        whole = with_warnings_of(whole, results)
        return whole.with_keys(
            interaction_energy=difference.energy - nuclei, interaction=interaction
        )

    def summary_lines(self, result: Result) -> list[str]:
        return interaction_lines(result.record)


def with_monomers(
    whole: Calculation, terms: Sequence[Term], stored: Mapping[str, Keys], deadline: Deadline
) -> Calculation | Workflow:
    """`stored` has the [system] of each monomer that an earlier job has begun, by its folder."""
    system = whole.settings.system
    assert isinstance(system, MoleculeSettings)
    if not (monomers := _monomers(system, whole.data)):
        return at_basis_limit(whole)
    parts, sources, faults = list[Part](), list[str | float](), list[str]()
    firsts = range(len(monomers)) if terms else _first_equivalents(whole, monomers)
    folders = _folders(whole, monomers, stored)
    # Of equivalent monomers, one that has been begun stands for all.
    for index in (index for index, name in enumerate(folders) if name in stored):
        monomers[firsts[index]], folders[firsts[index]] = monomers[index], folders[index]
    for index, keys in enumerate(deadline.within(monomers, "the first {} monomers")):
        if firsts[index] < index:
            sources.append(sources[firsts[index]])
        elif (energy := _without_electrons(whole.data, keys, terms)) is not None:
            sources.append(energy)
        else:
            sources.append(folders[index])
            try:
                parts.append(Part(folders[index], at_basis_limit(_monomer(whole, keys))))
            except InputError as error:
                faults += [f"system.monomers[{index}]: {_in_own_words(x)}" for x in error.faults]
    if faults:
        raise InputError(faults)
    return Counterpoise(whole.settings, [*parts, Part("", at_basis_limit(whole))], sources)


def _in_own_words(fault: str) -> str:
    return fault.replace("system.charge", "monomer_charges").replace("system.spin", "monomer_spins")


def _monomer(whole: Calculation, keys: Keys) -> Calculation:
    """It is in its own ground state, and starts from its own atoms' moments."""
    tables: dict[str, Keys] = (
        {"active": {"spin": None, "roots": 1}} if whole.settings.active else {}
    )
    if moments := whole.settings.mean_field.moments:
        ghosts = set(keys["ghosts"])
        tables["mean_field"] = {"moments": [0 if k in ghosts else x for k, x in enumerate(moments)]}
    return companion(whole, keys, **tables)


def _monomers(system: MoleculeSettings, data: MoleculeData) -> list[Keys]:
    """The keys of [system] that make each monomer, in the basis of all atoms."""
    monomers, states, n_atoms = system.monomers or [], {}, len(data.symbols)
    faults, real = [], sorted(set(range(n_atoms)) - set(system.ghosts or ()))
    if monomers and (len(monomers) < 2 or sorted(sum(monomers, [])) != real):
        faults.append(
            "system.monomers: needs two lists or more, which together have each real atom once "
            f"({listed(real)})"
        )
    for key in ("charge", "spin"):
        given, total = getattr(system, f"monomer_{key}s"), getattr(system, key)
        states[key] = given or [0] * len(monomers)
        if len(states[key]) != len(monomers):
            faults.append(f"system.monomer_{key}s: needs one entry for each of system.monomers")
        elif monomers and total and not given:
            faults.append(f"system.monomer_{key}s: is needed, as the whole has a {key} of {total}")
    if monomers and not faults and sum(states["charge"]) != system.charge:
        faults.append(f"system.monomer_charges: must add up to system.charge = {system.charge}")
    if faults := faults + _owner_faults(system, data.point_charges is not None):
        raise InputError(faults)
    return [
        {"ghosts": sorted(set(range(n_atoms)) - set(atoms)), "charge": charge, "spin": spin}
        | ({} if system.point_charges_of in ("all", index) else {"point_charges": []})
        for index, (atoms, charge, spin) in enumerate(zip(monomers, *states.values(), strict=True))
    ]


def _owner_faults(system: MoleculeSettings, has_charges: bool) -> list[str]:
    owner, count = system.point_charges_of, len(system.monomers or ())
    faults = {
        "is needed with monomers and point charges. Give the index of the monomer that the "
        'charges are a part of, as they are of a surface; or "all" if they are surroundings in '
        "which every monomer stays": count and has_charges and owner is None,
        "goes with system.monomers and point charges": owner is not None
        and not (count and has_charges),
        f"there is no monomer {owner}; indices count from 0": isinstance(owner, int)
        and 0 < count <= owner,
    }
    return [f"system.point_charges_of: {fault}" for fault, applies in faults.items() if applies]


def _without_electrons(whole: MoleculeData, keys: Keys, terms: Sequence[Term]) -> float | None:
    """The energy of a monomer that is nuclei alone, as a proton is. None for any other."""
    nuclei = replace(whole, ghosts=tuple(keys["ghosts"]), charge=0, spin=None).mole(whole.basis)  # type: ignore[arg-type]
    if keys["charge"] != nuclei.nelectron or keys["spin"]:
        return None
    charges = None if "point_charges" in keys else whole.point_charges
    energy = nuclei.energy_nuc() + (0.0 if charges is None else charges_energy(nuclei, charges))
    nothing = np.zeros((1, nuclei.nao, nuclei.nao))
    return float(energy + sum(term.on(nuclei).evaluate(nothing)[0] for term in terms))


def _first_equivalents(whole: Calculation, monomers: Sequence[Keys]) -> list[int]:
    """For each monomer, the first that a symmetry of the whole maps onto it. Symmetry is not used
    with anything that the input has placed by hand, and that an operation would have to keep."""
    settings, data, firsts = whole.settings, whole.data, list(range(len(monomers)))
    is_placed = settings.active or settings.mean_field.moments or data.point_charges is not None
    if is_placed or not (settings.fragments.symmetry and settings.fragments.automatic):
        return firsts
    by_make: dict[tuple[Any, ...], int] = {
        (tuple(x["ghosts"]), x["charge"], x["spin"]): k for k, x in enumerate(monomers)
    }
    kinds = np.unique(data.symbols, return_inverse=True)[1]
    for rotation, images in point_group.geometric_operations(data.coordinates, kinds):
        if point_group.mismatch(data.coordinates, rotation, images) < SYMMETRIC_GEOMETRY:
            for (ghosts, *state), index in by_make.items():
                image = by_make.get((tuple(np.sort(images[list(ghosts)]).tolist()), *state), index)
                firsts[image] = min(firsts[image], firsts[index])
    return firsts


def _folders(whole: Calculation, monomers: Sequence[Keys], stored: Mapping[str, Keys]) -> list[str]:
    """A monomer keeps the folder in which it was begun, wherever it now stands in the list. A new
    one gets that of its index, or else the next that is free."""

    def make(keys: Keys, has_charges: bool) -> tuple[Any, ...]:
        return tuple(keys["ghosts"]), keys["charge"], keys["spin"], has_charges

    begun = {make(keys, bool(keys.get("point_charges"))): name for name, keys in stored.items()}
    taken, folders = set(stored), []
    for index, keys in enumerate(monomers):
        has_charges = whole.data.point_charges is not None and "point_charges" not in keys
        free = (name for k in count(index) if (name := f"monomer_{k}") not in taken)
        folders.append(begun.get(make(keys, has_charges)) or next(free))
        taken.add(folders[-1])
    return folders
