"""The log's summary of a run with `dmet.theory`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dmet_mpi.report.text import count, density_lines, entry, time_lines, warning_lines

NAMES = {"mp2": "MP2", "ccsd": "CCSD", "triples": "(T)", "active": "Region's"}
KCAL_PER_MOL, KJ_PER_MOL = 627.5094740631, 2625.4996394799  # in a hartree, by CODATA 2018
ELECTRON_VOLTS, NANOMETRES = 27.211386245988, 45.56335252912  # the latter of a photon
DENSITIES = {
    "mean field": "of the mean field, without correlation",
    "mp2": "of MP2",
    "ccsd": "of CCSD",
}
BOLTZMANN = 3.166811563455546e-6  # hartree a kelvin
SHOWN = 20  # natural occupations; results.json has them all


def theory_summary_lines(record: Mapping[str, Any]) -> list[str]:
    lines = ["", *_energy_lines(record)]
    if clusters := record["clusters"]:
        o, v = np.max([each["orbitals"][-1] for each in clusters], axis=(0, 1))
        sizes = f"{count(len(clusters), 'cluster')} of up to {o} occupied and {v} virtual orbitals"
        lines.append(entry("Solved", sizes))
        if domains := [len(each["domain"]) for each in clusters if each.get("domain")]:
            lines.append(entry("", f"in domains of up to {count(max(domains), 'atom')}"))
    lines += _region_lines(record["active"]) if record["active"] else []
    lines += _excited_lines(record) if record["excited"] else []
    lines += time_lines(record["phases"])
    if observed := record["observables"]:
        lines += ["", entry("Density", DENSITIES[observed["density_of"]]), *density_lines(observed)]
    return lines + warning_lines(record["warnings"])


def basis_limit_lines(record: Mapping[str, Any]) -> list[str]:
    step = entry("From the larger basis", f"{sum(record['basis_limit']['steps']):14.8f}")
    return ["", "At the basis-set limit", *_energy_lines(record), step]


def interaction_lines(record: Mapping[str, Any]) -> list[str]:
    energy, interaction = record["interaction_energy"], record["interaction"]
    bar, parts = interaction["error_estimate"], interaction["decomposition"]
    kcal = f"{KCAL_PER_MOL * energy:.3f}{f' +- {KCAL_PER_MOL * bar:.2g}' if bar else ''} kcal/mol"
    return [
        "",
        *(
            entry(name.replace("_", " ").capitalize(), f"{KCAL_PER_MOL * part:14.3f} kcal/mol")
            for name, part in parts.items()
        ),
        entry("Interaction energy", f"{energy:14.8f}{_bar(bar)}, or {kcal}"),
        *basis_error_lines(interaction["basis_error"]),
    ]


def basis_error_lines(error: float | None) -> list[str]:
    if error is None:
        return []
    size = f"about {error:.1e} hartree, or {KCAL_PER_MOL * error:.2g} kcal/mol, beside the bar"
    return [entry("Basis error left", size)]


def _energy_lines(record: Mapping[str, Any]) -> list[str]:
    lines = [entry("Mean-field energy", f"{record['mean_field_energy']:14.8f}")]
    for key, value in record["correlation_energies"].items():
        if value is not None:
            bar = record["error_estimates"].get(key)
            lines.append(entry(f"{NAMES[key]} correlation", f"{value:14.8f}{_bar(bar)}"))
    for key, value in (record["basis_correction"] or {}).items():
        lines.append(entry(f"Basis, {key}", f"{value:14.8f}"))
    lines.append(entry("Energy", f"{record['energy']:14.8f}{_bar(record['error_estimate'])}"))
    return lines + basis_error_lines(record["basis_error"])


def _region_lines(region: Mapping[str, Any]) -> list[str]:
    occupations = np.array(region["natural_occupations"])
    shown = np.sort(np.argsort(np.abs(occupations - 1))[:SHOWN])
    numbers = [f"{each:.4f}" for each in occupations[shown].clip(0)]
    lines = [
        entry("" if first else "Natural occupations", " ".join(numbers[first : first + 10]))
        for first in range(0, len(numbers), 10)
    ]
    squares = region["spin_squares"]
    for root, energy in enumerate(region["excitation_energies"], 1):
        spin = f", S^2 = {abs(squares[root]):.2f}" if squares else ""
        lines.append(
            entry(
                f"Excited state {root}",
                f"{energy:14.8f}, or {ELECTRON_VOLTS * energy:.3f} eV{spin}",
            )
        )
    return lines


def _excited_lines(record: Mapping[str, Any]) -> list[str]:
    states, lines = record["excited"], []
    rows = record["excitation_energies"], states["error_estimates"], states["oscillator_strengths"]
    for root, (energy, bar, strength) in enumerate(zip(*rows, strict=True), 1):
        size = f"{ELECTRON_VOLTS * energy:.3f} +- {ELECTRON_VOLTS * bar:.2g} eV"
        more = f"{NANOMETRES / energy:.1f} nm, oscillator strength {round(strength, 4) + 0.0:.4f}"
        lines.append(entry(f"Excited state {root}", f"{energy:14.8f}, or {size}; {more}"))
    return lines


def _bar(size: float | None) -> str:
    return f" +- {size:.1e}" if size else ""
