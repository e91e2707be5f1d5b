"""The cells of the tables, and the tables' way into docs/performance.md."""

import os
import platform
import re
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from benchmarks.measure import ROOT, Record
from dmet_mpi.version import __version__

PAGE = ROOT / "docs" / "performance.md"


def number(value: float) -> str:
    """Three significant digits, without an exponent for large values."""
    return f"{value:.0f}" if value >= 100 else f"{value:#.3g}".rstrip(".")


def gigabytes(run: Record) -> str:
    return f"{run['memory'] / 1e9:.2f}"


def seconds(run: Record, clock: str) -> str:
    """The median of repeated runs, with their range."""
    low, high = run["range"]
    return number(run[clock]) + (f" ({number(low)} to {number(high)})" if run["runs"] > 1 else "")


def iterations(run: Record) -> str:
    return f"{run['n_iterations']}{'' if run['converged'] else ', not converged'}"


def judged(met: bool) -> str:
    return "met" if met else "**missed**"


def failed(head: Sequence[str], names: Sequence[object], *runs: Record) -> list[object] | None:
    """The row to show if one of `runs` gave no result."""
    for run in runs:
        if "failure" in run:
            cells = [*names, f"**failed**: {run['failure'].replace('|', '/')}"]
            return cells + [""] * (len(head) - len(cells))
    return None


def machine() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.+)", info.read_text()) if info.exists() else None
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("numpy", "scipy", "pyscf", "mpi4py")
    )
    return (
        f"{model[1] if model else platform.machine()}, {cores} cores, {memory:.0f} GB, "
        f"{platform.system()}; dmet_mpi {__version__}, "
        f"Python {platform.python_version()}, {packages}"
    )
