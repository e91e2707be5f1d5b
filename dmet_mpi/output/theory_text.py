"""The log's summary of a run with `dmet.theory`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dmet_mpi.output.text import count, entry, time_lines, warning_lines

NAMES = {"mp2": "MP2", "ccsd": "CCSD", "triples": "(T)"}


def theory_summary_lines(record: Mapping[str, Any]) -> list[str]:
    lines = ["", entry("Mean-field energy", f"{record['mean_field_energy']:14.8f}")]
    for key, value in record["correlation_energies"].items():
        if value is not None:
            bar = record["error_estimates"].get(key)
            lines.append(entry(f"{NAMES[key]} correlation", f"{value:14.8f}{_bar(bar)}"))
    lines.append(entry("Energy", f"{record['energy']:14.8f}{_bar(record['error_estimate'])}"))
    if clusters := record["clusters"]:
        o, v = np.max([each["orbitals"][-1] for each in clusters], axis=(0, 1))
        sizes = f"{count(len(clusters), 'cluster')} of up to {o} occupied and {v} virtual orbitals"
        lines.append(entry("Solved", sizes))
        if domains := [len(each["domain"]) for each in clusters if each.get("domain")]:
            lines.append(entry("", f"in domains of up to {count(max(domains), 'atom')}"))
    return lines + time_lines(record["phases"]) + warning_lines(record["warnings"])


def _bar(size: float | None) -> str:
    return f" +- {size:.1e}" if size else ""
