"""Time and memory of whole runs against the size of the system."""

from benchmarks.cases import DENSITY_FITTING, NO_SYMMETRY, Tables, chain, changed, lattice
from benchmarks.measure import Bench, Record
from benchmarks.report import failed, gigabytes, iterations, judged, number
from studies.markdown import table

PLAIN_LATTICES = {
    f"{n}x{n}, no symmetry": changed(lattice(n), NO_SYMMETRY) for n in (6, 8, 12, 16, 20)
}
LATTICES = {f"{n}x{n}": lattice(n) for n in (6, 12, 20, 40, 60)}
CHAINS = {
    f"H{n}, density fitting": changed(chain(n, 3), DENSITY_FITTING) for n in (36, 72, 180, 360)
}
HEAD = ["Work", "Impurities", "Wall time, s", "In impurities", "In the fit", "Iterations", "Energy"]
HEAD += ["Peak memory, GB", "Target", "Result"]


def impurities(run: Record) -> int:
    """How many the last iteration solved."""
    return len(run["iterations"][-1]["impurities"])


def lattices(bench: Bench) -> str:
    return table(HEAD, _rows(bench, PLAIN_LATTICES) + _rows(bench, LATTICES))


def chains(bench: Bench) -> str:
    return table(HEAD, _rows(bench, CHAINS))


def _rows(bench: Bench, series: dict[str, Tables]) -> list[list[object]]:
    rows = []
    for name in bench.choose(list(series)):
        run = bench.measure(name, "dmet", tables=series[name])
        rows.append(failed(HEAD, [name], run) or [name, *_cells(run)])
    return rows


def _cells(run: Record) -> list[object]:
    shares = [
        sum(each["timings"][stage] for each in run["iterations"]) / run["wall"]
        for stage in ("impurities", "fit")
    ]
    return [
        impurities(run),
        number(run["wall"]),
        *(f"{share:.0%}" for share in shares),
        iterations(run),
        f"{run['energy']:.6f}",
        gigabytes(run),
        "converged in 4 GB",
        judged(run["converged"] and run["memory"] <= 4e9),
    ]
