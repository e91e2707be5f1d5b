"""The log's lines on vibrations, free energies and ensembles."""

from collections.abc import Mapping
from typing import Any

from dmet_mpi.report.text import entry
from dmet_mpi.report.theory_text import KCAL_PER_MOL

IN_A_ROW = 8


def thermo_lines(record: Mapping[str, Any]) -> list[str]:
    found = record["optimization"]["frequencies"]
    numbers = [f"{abs(each):7.1f}{'i' if each < 0 else ' '}" for each in found]
    lines = [""] + [
        entry(
            "" if first else "Frequencies, 1/cm",
            "".join(numbers[first : first + IN_A_ROW]).rstrip(),
        )
        for first in range(0, len(numbers), IN_A_ROW)
    ]
    if thermo := record["thermo"]:
        state = f"{thermo['temperature']:g} K and {thermo['pressure']:g} atm"
        lines += [
            entry(
                "Ideal gas", f"at {state}, with a symmetry number of {thermo['symmetry_number']}"
            ),
            entry("Zero-point energy", f"{thermo['zero_point_energy']:14.8f}"),
            entry("Enthalpy", f"{thermo['enthalpy']:14.8f}"),
            entry("Free energy", f"{thermo['free_energy']:14.8f}"),
        ]
    return lines


def ensemble_lines(ensemble: Mapping[str, Any]) -> list[str]:
    has_free = ensemble["ranking"][0]["free_energy"] is not None
    head = f"{'frame':>8} {'energy':>10} {'bar':>7}" + f" {'free energy':>12}" * has_free
    lines = ["", f"In kcal/mol above the lowest, with weights at {ensemble['temperature']:g} K"]
    lines.append(f"{head} {'weight':>8}")
    for row in ensemble["ranking"]:
        energy, bar = (KCAL_PER_MOL * row[key] for key in ("energy", "error_estimate"))
        free = f" {KCAL_PER_MOL * row['free_energy']:12.3f}" if has_free else ""
        weight = "saddle" if row["weight"] is None else f"{row['weight']:.4f}"
        lines.append(f"{row['frame']:>8} {energy:10.3f} {bar:7.3f}{free} {weight:>8}")
    return lines
