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
from dmet_mpi.local_cc.cost import Size
from dmet_mpi.local_cc.requirements import theory_options
from dmet_mpi.local_cc.selection import is_always_merged
from dmet_mpi.mean_field.terms import Term
from dmet_mpi.method.base import Ranks
from dmet_mpi.method.result import Record, Result
from dmet_mpi.method.system import build_hamiltonian, spin_space
from dmet_mpi.properties.comparison import combined_levels, weighted_sum
from dmet_mpi.properties.extrapolation import BY_FRAGMENT
from dmet_mpi.report.theory_text import interaction_lines
from dmet_mpi.spelling import listed
from dmet_mpi.symmetry import point_group
from dmet_mpi.systems.molecule.surroundings import charges_energy
from dmet_mpi.systems.molecule.symmetry import SYMMETRIC_GEOMETRY
from dmet_mpi.systems.records import MoleculeData
from dmet_mpi.workflows.base import HERE, Done, Part, Workflow, calculations, with_warnings_of
from dmet_mpi.workflows.basis_limit import at_basis_limit, companion
from dmet_mpi.workflows.decomposition import Operation, Solved, decomposition

Keys = dict[str, Any]  # of [system]


@dataclass(frozen=True)
class Source:
    """The part that gives a monomer's energy."""

    name: str
    operation: Operation | None = (
        None  # that takes the part's monomer to this one, if it is another
    )


@dataclass
class Counterpoise(Workflow):
    settings: Settings
    parts: list[Part]  # the distinct monomers, and then the whole
    monomers: list[Source | float]  # the energy itself, for one that has no electrons

    @property
    def sources(self) -> list[Source]:
        return [each for each in self.monomers if isinstance(each, Source)]

    @property
    def nuclei(self) -> float:
        return sum(each for each in self.monomers if not isinstance(each, Source))

    def expand(self, done: Done) -> Sequence[Part]:
        return self.parts

    def combine(self, done: Done) -> Result:
        results = {name: each.result for name, each in done.items()}
        whole = results.pop("")
        runs = [whole.record, *(_moved(results[x.name].record, x.operation) for x in self.sources)]
        weights = np.array([1.0] + [-1.0] * len(self.sources))
        difference = weighted_sum(weights, runs)
        mean_field = difference.parts["mean_field"] - self.nuclei
        interaction = {
            "error_estimate": difference.error_estimate,
            "basis_error": difference.basis_error,
            "parts": difference.parts | {"mean_field": mean_field},
            "monomer_energies": [
                results[x.name].energy if isinstance(x, Source) else x for x in self.monomers
            ],
            **combined_levels(weights, runs),
        }
        whole = with_warnings_of(whole, results)
        return whole.with_keys(
            interaction_energy=difference.energy - self.nuclei, interaction=interaction
        )

    def unfinished(self, done: Done, status: str) -> Result:
        """The analysis of a large complex takes long, and its binding energy is known before."""
        if len(done) == len(self.parts) and all(each.result.converged for each in done.values()):
            return self.combine(done).with_keys(status=status)
        return super().unfinished(done, status)

    def analysed(self, result: Result, done: Done, ranks: Ranks) -> Result:
        """Of two basis sets, the larger one is analysed."""
        given = {part.name: dict(calculations(part.work))[HERE] for part in self.parts}
        whole, *monomers = (
            Solved(given[x.name], done[x.name].starts[HERE].mean_field, x.operation)
            for x in (Source(""), *self.sources)
        )
        parts = decomposition(whole, monomers, self.nuclei, result.record, ranks)
        return result.with_keys(interaction=result.interaction | {"decomposition": parts})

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
    whole = _merged_alike(whole)
    parts, sources, faults = list[Part](), list[Source | float](), list[str]()
    operations, wanted = [] if terms else _operations(whole), list(monomers)
    firsts = _first_equivalents(monomers, operations)
    folders = _folders(whole, monomers, stored)
    # Of equivalent monomers, one that has been begun stands for all.
    for index in (index for index, name in enumerate(folders) if name in stored):
        monomers[firsts[index]], folders[firsts[index]] = monomers[index], folders[index]
    for index, keys in enumerate(deadline.within(monomers, "the first {} monomers")):
        first = firsts[index]
        if (energy := _without_electrons(whole.data, keys, terms)) is not None:
            sources.append(energy)
            continue
        ghosts = monomers[first]["ghosts"], wanted[index]["ghosts"]
        moves = (x for x in operations if sorted(x[1][ghosts[0]]) == ghosts[1] != ghosts[0])
        sources.append(Source(folders[first], next(moves, None)))
        if first == index:
            try:
                parts.append(Part(folders[index], at_basis_limit(_monomer(whole, keys))))
            except InputError as error:
                faults += [f"system.monomers[{index}]: {_in_own_words(x)}" for x in error.faults]
    if faults:
        raise InputError(faults)
    return Counterpoise(whole.settings, [*parts, Part("", at_basis_limit(whole))], sources)


def _merged_alike(whole: Calculation) -> Calculation:
    """The errors of the fragments cancel only if no monomer is taken whole while the complex is
    not. So by default none is, unless the complex is so small that all are."""
    settings, dmet = whole.settings, whole.settings.dmet
    if not whole.recipe or whole.recipe.checked["dmet"].given("merge") or dmet.weak_pairs == "mp2":
        return whole
    size = Size.of_whole(build_hamiltonian(whole), len(spin_space(settings)))
    dmet = dmet.model_copy(update={"merge": is_always_merged(size, theory_options(settings))})
    return replace(whole, settings=settings.model_copy(update={"dmet": dmet}))


def _moved(run: Record, operation: Operation | None) -> Record:
    """The record with each fragment's terms of the bar at the place of the fragment's image."""
    levels = run["levels"]
    if not operation or not levels.get("atoms"):
        return run
    images = [sorted(operation[1][each].tolist()) for each in levels["atoms"]]
    if sorted(images) != sorted(levels["atoms"]):
        return run
    order = [images.index(each) for each in levels["atoms"]]
    moved = {
        name: {part: values and [values[k] for k in order] for part, values in levels[name].items()}
        for name in BY_FRAGMENT
    }
    return run | {"levels": levels | moved}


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


def _operations(whole: Calculation) -> list[Operation]:
    """The symmetries of the whole. None are used with anything that the input has placed by hand,
    and that an operation would have to keep."""
    settings, data = whole.settings, whole.data
    is_placed = settings.active or settings.mean_field.moments or data.point_charges is not None
    if is_placed or not (settings.fragments.symmetry and settings.fragments.automatic):
        return []
    kinds = np.unique(data.symbols, return_inverse=True)[1]
    found = point_group.geometric_operations(data.coordinates, kinds)
    return [x for x in found if point_group.mismatch(data.coordinates, *x) < SYMMETRIC_GEOMETRY]


def _first_equivalents(monomers: Sequence[Keys], operations: Sequence[Operation]) -> list[int]:
    """For each monomer, the first that an operation maps onto it."""
    firsts = list(range(len(monomers)))
    by_make: dict[tuple[Any, ...], int] = {
        (tuple(x["ghosts"]), x["charge"], x["spin"]): k for k, x in enumerate(monomers)
    }
    for _, images in operations:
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
