"""`dmet-mpi plot DIR`: the pictures of an output folder, drawn from its results.json alone."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from dmet_mpi.checkpoint.names import PLOTS
from dmet_mpi.errors import InputError
from dmet_mpi.report.plots import (
    bands,
    curves,
    levels,
    occupations,
    order,
    ranks,
    sites,
    spectra,
    states,
)
from dmet_mpi.report.plots.canvas import Record, save, scan_label
from dmet_mpi.report.results import along_parameter, read_results
from dmet_mpi.report.text import value_label

CONVERGENCE, OCCUPATIONS, LATTICE, SCAN, RANKS, BANDS, ORDER, SPECTRA = PLOTS


def draw_folder(folder: Path) -> list[Path]:
    """Draw what has been computed so far into `folder`, and return the files written."""
    folder = Path(folder)
    record: Record = read_results(folder)
    place = folder if folder.is_dir() else folder.parent
    try:
        record = along_parameter(record) if "points" in record else record
        runs = [run for run in record.get("points", [record]) if run["iterations"]]
        if not runs:
            raise InputError(
                f"{folder} has no finished iteration to draw; the run's status is "
                f"{record['status']!r}, and its run.log says more"
            )
        drawn = _scan_figures(record, runs) if "points" in record else _run_figures(record)
        return [save(figure, place / name, name == SPECTRA) for name, figure in drawn]
    except (KeyError, IndexError, TypeError) as error:
        raise InputError(
            f"{folder} does not hold complete results of dmet_mpi ({error!r})"
        ) from error


def _run_figures(run: Record) -> Iterator[tuple[str, Figure]]:
    iterations = run["iterations"]
    numbers = [iteration["iteration"] for iteration in iterations]
    if run.get("levels"):
        yield CONVERGENCE, levels.figure(run)
        if run.get("excited"):
            yield SPECTRA, states.absorption(run)
        if iterations[-1]["impurities"]:
            yield RANKS, ranks.figure(iterations)
        return
    yield CONVERGENCE, curves.run_convergence(run)
    yield OCCUPATIONS, occupations.figure(iterations, numbers, "DMET iteration")
    yield LATTICE, sites.figure(run, f"after iteration {numbers[-1]}")
    yield RANKS, ranks.figure(iterations)
    if run.get("bands"):
        yield BANDS, bands.figure(run)
    if run["observables"].get("structure_factors"):
        yield ORDER, order.run_figure(run)
    if run.get("spectra"):
        yield SPECTRA, spectra.figure(run)
    if run.get("extrapolation"):
        yield SCAN, curves.series(run)


def _scan_figures(scan: Record, solved: list[Record]) -> Iterator[tuple[str, Figure]]:
    where = f"at {scan_label(scan)} = {value_label(solved[-1]['value'], 6)}"
    is_extrapolated = scan.get("extrapolation")
    if any(isinstance(value, list) for value in scan["scan_values"]) and not is_extrapolated:
        scan = _along_numbers(scan, range(len(scan["points"])), f"{scan_label(scan)}, by number")
    elif is_extrapolated:
        sizes = [math.prod(np.ravel(point["value"]).tolist()) for point in scan["points"]]
        scan = _along_numbers(scan, sizes, f"size N of {scan_label(scan)}")
    points, label = scan["points"], scan_label(scan)
    lasts = [point["iterations"][-1] if point["iterations"] else None for point in points]
    if scan.get("ensemble"):
        yield SCAN, states.ensemble(scan)
    else:
        yield SCAN, curves.extrapolation(scan) if is_extrapolated else curves.scan_curve(scan)
    if solved[-1].get("levels"):
        yield CONVERGENCE, levels.figure(solved[-1])
        return
    yield CONVERGENCE, curves.scan_convergence(scan)
    yield OCCUPATIONS, occupations.figure(lasts, [point["value"] for point in points], label)
    yield LATTICE, sites.figure(solved[-1], where)
    yield RANKS, ranks.figure([each for point in solved for each in point["iterations"]])
    if solved[-1]["observables"]["staggered_magnetization"] is not None:
        yield ORDER, order.scan_figure(scan)


def _along_numbers(scan: Record, numbers: Iterable[float], name: str) -> Record:
    """A scan over lists, with a number for each that an axis can show."""
    points = [
        {**point, "value": number} for point, number in zip(scan["points"], numbers, strict=True)
    ]
    return {**scan, "scan_key": name, "points": points}
