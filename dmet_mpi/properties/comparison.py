"""Differences of the energies of finished runs, with an error bar of their own.

The errors of similar molecules largely cancel. So the terms of the runs' bars are combined with
their signs, and give the bar as they do for a single energy.
"""

import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from dmet_mpi.checkpoint import stored_settings
from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.method.result import Result
from dmet_mpi.properties.balance import Record, mesh_error, require_balance
from dmet_mpi.properties.basis_error import combined_basis_error
from dmet_mpi.properties.extrapolation import BY_FRAGMENT, PARTS, error_bar
from dmet_mpi.report.results import read_results
from dmet_mpi.report.text import entry, warning_lines
from dmet_mpi.report.theory_text import KCAL_PER_MOL, KJ_PER_MOL, NAMES, basis_error_lines

MUST_AGREE = (
    ("dmet", "theory"),
    ("dmet", "accuracy"),
    ("bath", "threshold"),
    ("system", "basis_correction"),
    ("active", "environment"),
    ("active", "solver"),
)
SHOULD_AGREE = ("basis", "ecp", "pseudo", "frozen_core", "density_fitting", "correlation_fitting")
OWN = 0.6  # of the error of an extrapolation, which does not cancel unless the clusters are alike
THERMAL = {
    "zero_point_energy": "Zero-point energy",
    "enthalpy": "Enthalpy",
    "free_energy": "Free energy",
}
NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)"

Source = Result | str | os.PathLike[str]


@dataclass(frozen=True)
class Difference:
    """All energies are in hartree, unless their name says otherwise."""

    energy: float
    error_estimate: float
    parts: dict[str, float]  # of the mean field, and of each correlation energy
    warnings: tuple[str, ...] = ()
    basis_error: float | None = None  # what is left of it after `cbs` or a correction
    # If all runs have [thermo]: `zero_point_energy`, `enthalpy` and `free_energy`.
    thermo: dict[str, float] | None = None

    kcal_per_mol = property(lambda self: KCAL_PER_MOL * self.energy)
    kj_per_mol = property(lambda self: KJ_PER_MOL * self.energy)
    error_kcal_per_mol = property(lambda self: KCAL_PER_MOL * self.error_estimate)
    error_kj_per_mol = property(lambda self: KJ_PER_MOL * self.error_estimate)

    def lines(self) -> list[str]:
        """Each row is what a theory adds to the one before, so that they sum to the difference."""
        rows = dict(self.parts)
        if "ccsd" in rows:
            rows["ccsd"] -= rows["mp2"]
        names = {"mean_field": "Mean field"} | {k: f"{v} correlation" for k, v in NAMES.items()}
        names |= {"ccsd": "CCSD beyond MP2", "basis_correction": "Basis correction"}
        return [
            *(entry(names[k], f"{KCAL_PER_MOL * e:12.3f} kcal/mol") for k, e in rows.items()),
            entry(
                "Difference", f"{self.kcal_per_mol:12.3f} +- {self.error_kcal_per_mol:.2g} kcal/mol"
            ),
            entry("", f"{self.kj_per_mol:12.3f} +- {self.error_kj_per_mol:.2g} kJ/mol"),
            *(
                entry(
                    THERMAL[key], f"{KCAL_PER_MOL * e:12.3f} kcal/mol, {KJ_PER_MOL * e:.3f} kJ/mol"
                )
                for key, e in (self.thermo or {}).items()
            ),
            *basis_error_lines(self.basis_error),
            *warning_lines(self.warnings),
        ]


def compare(terms: Iterable[tuple[float, Source]] | Mapping[Any, float]) -> Difference:
    """The sum of coefficient times energy over finished runs with `dmet.theory`.

    `terms` are pairs such as `[(1, dimer), (-2, monomer)]`, where each run is a `Result` or an
    output folder. A dictionary from folders to their coefficients does as well.
    """
    pairs = [(c, run) for run, c in terms.items()] if isinstance(terms, Mapping) else list(terms)
    if not pairs or not all(map(_is_term, pairs)):
        raise InputError("compare: needs pairs of a coefficient and a run, as in [(1, a), (-1, b)]")
    weights, names, runs = list[float](), list[str](), list[Record]()
    of_lines = []  # the errors of the extrapolations to an infinite mesh
    for k, (coefficient, source) in enumerate(pairs):
        name = f"run {k}" if isinstance(source, Result) else str(source)
        found, error = _finished(name, source)
        of_lines.append(coefficient * error)
        for weight, run in found:
            weights, names, runs = [*weights, coefficient * weight], [*names, name], [*runs, run]
    for table, key in MUST_AGREE:
        if (
            len(values := {str((run["input"].get(table) or {}).get(key) or None) for run in runs})
            > 1
        ):
            raise InputError(
                f"compare: the runs differ in {table}.{key} ({', '.join(sorted(values))}), so "
                "their errors do not cancel; run them alike"
            )
    if len({"steps" in run["basis_limit"] for run in runs if run.get("basis_limit")}) > 1:
        raise InputError(
            "compare: an earlier release has extrapolated some of the runs with other exponents. "
            "--restart extrapolates them again, without a solve"
        )
    if len({str(_weak_weights(run)) for run in runs if _has_weak_pairs(run)}) > 1:
        raise InputError(
            "compare: the runs differ in dmet.weak_weights, as those of two releases can. "
            "--restart --set dmet.weak_weights=fitted sums a run again, without a solve"
        )
    difference = replace(weighted_sum(np.array(weights), runs), thermo=_thermo(weights, runs))
    elements = {name for run in runs for name in _elements(run)}
    warnings = [
        f"the runs differ in system.{key}"
        for key in SHOULD_AGREE
        if any(len(set(_by_element(runs, key, element))) > 1 for element in elements)
    ]
    if len({run["input"]["dmet"].get("weak_pairs", "mp2") for run in runs}) > 1:
        warnings.append("the runs differ in dmet.weak_pairs")
    if not difference.thermo and any(run.get("thermo") for run in runs):
        warnings.append("only some of the runs have [thermo], so there is no free energy")
    for key in ("method", "basis"):
        if len({str(x[key]).lower() for run in runs if (x := run["input"].get("geometry"))}) > 1:
            warnings.append(f"the runs differ in geometry.{key}")
    if len({run["input"]["mean_field"].get("orbitals") for run in runs}) > 1:
        warnings.append("the runs differ in mean_field.orbitals")
    if len({run["input"]["system"].get("relativity") == "x2c" for run in runs}) > 1:
        warnings.append("the runs differ in system.relativity")
    warnings += [
        f"{name}: {text}" for name, run in zip(names, runs, strict=True) for text in run["warnings"]
    ]
    if not all(run.get("composition") for run in runs):
        warnings.append(
            "the results do not list every run's atoms, so their balance was not checked; "
            "--restart adds the list without a solve"
        )
        return replace(difference, warnings=tuple(warnings))
    require_balance(weights, runs)
    bar = float(np.linalg.norm([difference.error_estimate, mesh_error(weights, runs), *of_lines]))
    return replace(difference, error_estimate=bar, warnings=tuple(dict.fromkeys(warnings)))


def _thermo(weights: Sequence[float], runs: Sequence[Record]) -> dict[str, float] | None:
    """The pressures may differ, as the standard states of a solute and its solvent do."""
    if not all(run.get("thermo") for run in runs):
        return None
    if len({run["thermo"]["temperature"] for run in runs}) > 1:
        raise InputError(
            "compare: the runs differ in thermo.temperature; --restart changes that without a solve"
        )
    return {key: float(np.dot(weights, [run["thermo"][key] for run in runs])) for key in THERMAL}


def _has_weak_pairs(run: Record) -> bool:
    return any(any(each.get("outer", ())) for each in run.get("clusters") or ())


def _weak_weights(run: Record) -> list[list[float]]:
    return run["input"]["dmet"].get("weak_weights", stored_settings.WEAK_WEIGHTS)


def _elements(run: Record) -> Collection[str]:
    return (run.get("composition") or {}).get("atoms", ["any"])


def _by_element(runs: Sequence[Record], key: str, element: str) -> list[str]:
    """What a key of [system] says of an element, in each run that has it."""
    values = [run["input"]["system"].get(key) for run in runs if element in _elements(run)]
    usual = True if key == "frozen_core" else None  # of an element that a table does not list
    return [
        str(x.get(element, x.get("default", usual)) if isinstance(x, dict) else x) for x in values
    ]


def weighted_sum(weights: Array, runs: Sequence[Record]) -> Difference:
    """Of runs that are known to go together."""
    known = [part for part, e in runs[0]["correlation_energies"].items() if e is not None]
    parts = {"mean_field": float(weights @ [run["mean_field_energy"] for run in runs])}
    parts |= {k: float(weights @ [run["correlation_energies"][k] for run in runs]) for k in known}
    if runs[0].get("basis_correction"):
        corrections = [sum(run["basis_correction"].values()) for run in runs]
        parts["basis_correction"] = float(weights @ corrections)
    bars = [error_bar(combined_terms(weights, runs, part)) for part in known if part in PARTS]
    noise = [run["error_estimates"].get("active", 0.0) for run in runs]
    bars += [float(np.linalg.norm(weights * noise)), _mp2_bar(weights, runs)]
    energy, bar = float(weights @ [run["energy"] for run in runs]), float(np.linalg.norm(bars))
    return Difference(energy, bar, parts, basis_error=combined_basis_error(weights, runs))


def _mp2_bar(weights: Array, runs: Sequence[Record]) -> float:
    """Of MP2 alone. What domains miss has one sign, and so cancels."""
    return abs(float(weights @ [run["error_estimates"].get("mp2", 0.0) for run in runs]))


def combined_levels(weights: Array, runs: Sequence[Record]) -> dict[str, Any]:
    """The keys `error_estimates` and `levels` of a weighted sum of runs, as far as its bar and a
    further sum need them."""
    parts = [part for part in PARTS if runs[0]["correlation_energies"][part] is not None]
    terms = {part: combined_terms(weights, runs, part) for part in parts}
    levels: dict[str, Any] = {
        name: dict.fromkeys(PARTS) | {part: each[name].tolist() for part, each in terms.items()}
        for name in (*BY_FRAGMENT, "uncovered", "noise")
    }
    rungs = zip_longest(*(run["levels"].get("rungs", ()) for run in runs), fillvalue=0)
    levels |= {"atoms": runs[0]["levels"].get("atoms"), "rungs": list(map(max, rungs))}
    bars = {part: error_bar(each) for part, each in terms.items()}
    bars |= {"mp2": _mp2_bar(weights, runs)} if "mp2" in runs[0]["error_estimates"] else {}
    return {"error_estimates": dict.fromkeys(PARTS) | bars, "levels": levels}


def combined_terms(weights: Array, runs: Sequence[Record], part: str) -> dict[str, Array]:
    """The terms of the bar of one part of a weighted sum of runs. If all have the same fragments,
    the errors of each fragment may cancel. A run that lists no such terms enters by its bar."""
    listed = [(w, run) for w, run in zip(weights, runs, strict=True) if "weak" in run["levels"]]
    noises = [
        run["levels"]["noise"][part] if "weak" in run["levels"] else run["error_estimates"][part]
        for run in runs
    ]
    uncovered = sum(w * run["levels"]["uncovered"][part] for w, run in listed)
    own = list(weights * noises)
    if len({str([each["orbitals"] for each in run.get("clusters", ())]) for run in runs}) > 1:
        own += [OWN * w * np.linalg.norm(run["levels"]["inner"][part]) for w, run in listed]
    terms = {"noise": np.array(np.linalg.norm(own)), "uncovered": np.array(uncovered)}
    correspond = (
        len({str([run["levels"]["atoms"], len(run["levels"]["weak"][part])]) for _, run in listed})
        == 1
    )
    for name in BY_FRAGMENT:
        shares = [w * np.array(run["levels"][name][part]) for w, run in listed]
        terms[name] = np.sum(shares, axis=0) if correspond else np.concatenate([[], *shares])
    return terms


def terms_of(words: Sequence[str]) -> list[tuple[float, Source]]:
    """The terms of a command line. A coefficient stands before its folder, and is 1 if it is left
    out. Of two folders without any, the second is subtracted from the first."""
    terms, coefficient = list[tuple[float, Source]](), None
    for word in words:
        if coefficient is None and re.fullmatch(NUMBER, word) and not Path(word).is_dir():
            coefficient = float(word)
        else:
            terms.append((1.0 if coefficient is None else coefficient, word))
            coefficient = None
    if coefficient is not None:
        raise InputError(f"compare: a folder must follow the coefficient {words[-1]}")
    if len(terms) == len(words) != 2:
        raise InputError(
            "compare: give each folder its coefficient, as in 1 dimer.out -2 water.out"
        )
    return [terms[0], (-1.0, terms[1][1])] if len(terms) == len(words) else terms


def _is_term(term: Any) -> bool:
    if not isinstance(term, tuple | list) or len(term) != 2 or not isinstance(term[0], Real):
        return False
    return bool(np.isfinite(float(term[0]))) and isinstance(term[1], Result | str | os.PathLike)


def _finished(name: str, source: Source) -> tuple[list[tuple[float, Record]], float]:
    """A run with the weight 1. A scan over k-point meshes stands for the infinite crystal, which is
    a weighted sum of its points, and which has the error that is returned with them."""
    record = source.record if isinstance(source, Result) else read_results(Path(source))
    if "points" in record and record["scan_key"] != "system.kmesh":
        raise InputError(f"compare: {name} is a scan; name one of its points, such as point_000")
    if not record["converged"]:
        raise InputError(f"compare: {name} has no result yet; its status is {record['status']!r}")
    runs = record.get("points", [record])
    if not runs[0].get("levels"):
        raise InputError(f"compare: {name} was not run with dmet.theory")
    if not (line := record.get("extrapolation")):
        return [(1.0, runs[-1])], 0.0
    if max(line["x"]) == 1:
        raise InputError(
            f"compare: {name} has a single k-point, which lies on no line; leave it out"
        )
    weights = np.linalg.pinv(np.vander(line["x"], 2, increasing=True))[0]
    return list(zip(weights.tolist(), runs, strict=True)), line["error"]
