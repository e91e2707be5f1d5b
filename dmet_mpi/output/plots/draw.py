"""`dmet-mpi plot DIR`: the pictures of an output folder, drawn from its results.json alone."""

from collections.abc import Iterator
from pathlib import Path

from matplotlib.figure import Figure

from dmet_mpi.errors import InputError
from dmet_mpi.output.folder import PLOTS
from dmet_mpi.output.plots import bands, curves, levels, occupations, ranks, sites
from dmet_mpi.output.plots.canvas import Record, save, scan_label
from dmet_mpi.output.results import along_parameter, read_results

CONVERGENCE, OCCUPATIONS, LATTICE, SCAN, RANKS, BANDS = PLOTS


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
        return [save(figure, place / name) for name, figure in drawn]
    except (KeyError, IndexError, TypeError) as error:
        raise InputError(
            f"{folder} does not hold complete results of dmet_mpi ({error!r})"
        ) from error


def _run_figures(run: Record) -> Iterator[tuple[str, Figure]]:
    iterations = run["iterations"]
    numbers = [iteration["iteration"] for iteration in iterations]
    if run.get("levels"):
        yield CONVERGENCE, levels.figure(run)
        if iterations[-1]["impurities"]:
            yield RANKS, ranks.figure(iterations)
        return
    yield CONVERGENCE, curves.run_convergence(run)
    yield OCCUPATIONS, occupations.figure(iterations, numbers, "DMET iteration")
    yield LATTICE, sites.figure(run, f"after iteration {numbers[-1]}")
    yield RANKS, ranks.figure(iterations)
    if run.get("bands"):
        yield BANDS, bands.figure(run)


def _scan_figures(scan: Record, solved: list[Record]) -> Iterator[tuple[str, Figure]]:
    points, label = scan["points"], scan_label(scan)
    lasts = [point["iterations"][-1] if point["iterations"] else None for point in points]
    yield SCAN, curves.scan_curve(scan)
    if solved[-1].get("levels"):
        yield CONVERGENCE, levels.figure(solved[-1])
        return
    yield CONVERGENCE, curves.scan_convergence(scan)
    yield OCCUPATIONS, occupations.figure(lasts, [point["value"] for point in points], label)
    yield LATTICE, sites.figure(solved[-1], f"at {label} = {solved[-1]['value']:g}")
    yield RANKS, ranks.figure([each for point in solved for each in point["iterations"]])
