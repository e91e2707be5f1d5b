"""Doped, superconducting and frustrated lattices, beside the literature."""

import itertools

import numpy as np

from dmet_mpi.report.plots import curves, order, sites, spectra
from dmet_mpi.report.plots.canvas import Record
from studies import docs, markdown
from studies.runner import Folder, Report, Study, Task, dmet

# Energies a site by auxiliary-field quantum Monte Carlo (LeBlanc et al., PRX 5, 041041).
DOPED_AFQMC = {(4, 0.875): "-1.026(1)", (4, 0.8): "-1.110(3)", (8, 0.875): "-0.766(1)"}
HALF_FILLED_AFQMC = {4: "-0.8603(2)", 8: "-0.5247(2)"}
PUBLISHED_STRIPE = "-0.7437(9)"  # Zheng et al., Science 358, 1155


def _square(name: str, u: float, filling: float, *overrides: str) -> Task:
    keys = "system.shape=[40,40]", f"system.U={u}", f"system.electrons={round(1600 * filling)}"
    return dmet(f"{name}_{u}_{filling}", "d_wave", *keys, *overrides)


REGIONS = {
    (u, filling): [
        _square(
            f"{region}_{bath}",
            u,
            filling,
            "mean_field.pairing=null",
            f"fit.region={region}",
            f"bath.interacting={bath}",
        )
        for region, bath in itertools.product(("fragment", "impurity"), ("true", "false"))
    ]
    for u, filling in DOPED_AFQMC
}
PAIRED = {
    (u, filling, t_prime): _square(f"paired_{t_prime}", u, filling, f"system.t_prime={t_prime}")
    for u, filling, t_prime in itertools.product((2, 4, 6, 8), (0.8, 0.875, 0.95), (0, -0.2))
}
STRIPES = {
    "impurity": dmet("stripe", "stripe"),
    "fragment": dmet("stripe_fragment", "stripe", "fit.region=fragment"),
}
INFINITE = {
    u: dmet(f"infinite_{u}", "infinite_lattice", f"system.U={u}") for u in HALF_FILLED_AFQMC
}
DIAGRAM, TRIANGULAR = dmet("phase_diagram", "phase_diagram"), dmet("triangular", "triangular")
SPECTRUM = dmet("spectrum", "spectrum")


def report(folder: Folder) -> Report:
    fits = "Fragment, interacting", "Fragment, bare", "Impurity, interacting", "Impurity, bare"
    regions = [
        (*key, *(_energy(folder[task]) for task in tasks), DOPED_AFQMC[key])
        for key, tasks in REGIONS.items()
    ]
    stripes = [(name, *_stripe(folder[task])) for name, task in STRIPES.items()]
    infinite = [(u, *_limit(folder[task]), HALF_FILLED_AFQMC[u]) for u, task in INFINITE.items()]
    tables = {
        "regions": markdown.table(("U", "Filling", *fits, "AFQMC"), regions),
        "paired": _paired_table({key: folder[task] for key, task in PAIRED.items()}),
        "stripe": markdown.table(
            ("`fit.region`", "Energy per site", "Published", "Order parameter", "Iterations"),
            stripes,
        ),
        "infinite": markdown.table(("U", "1x2", "2x2", "3x2", "Extrapolated", "AFQMC"), infinite),
    }
    figures = {
        "phase_diagram": order.scan_figure(folder[DIAGRAM]),
        "stripe": sites.figure(folder[STRIPES["impurity"]], "of the stripes"),
        "spectrum": spectra.figure(folder[SPECTRUM]),
        "triangular": order.run_figure(folder[TRIANGULAR]),
        "infinite": curves.extrapolation(folder[INFINITE[8]]),
    }
    return Report(tables, figures)


def _energy(run: Record) -> str:
    return f"{run['energy_per_site']:.4f}{docs.caveat(run)}"


def _stripe(run: Record) -> list[str]:
    ordered = f"{run['observables']['order_parameter']:.3f}"
    return [_energy(run), PUBLISHED_STRIPE, ordered, docs.iterations(run)]


def _limit(scan: Record) -> list[str]:
    found = scan["extrapolation"]
    return [*map(_energy, scan["points"]), f"{found['energy']:.4f} ± {found['error']:.4f}"]


def _paired_table(runs: dict[tuple[int, float, float], Record]) -> str:
    def cell(run: Record) -> str:
        orders = (run["observables"][key] for key in ("staggered_magnetization", "pairing"))
        return ", ".join(f"{each:.3f}" for each in orders) + docs.caveat(run)

    us, fillings, t_primes = (list(dict.fromkeys(each)) for each in zip(*runs, strict=True))
    rows = [
        (filling, t_prime, *(cell(runs[u, filling, t_prime]) for u in us))
        for t_prime, filling in itertools.product(t_primes, fillings)
    ]
    counts = [run["n_iterations"] for run in runs.values() if run["converged"]]
    return markdown.table(("Filling", "t'", *(f"U = {u}" for u in us)), rows) + (
        f"\n\n{len(counts)} of {len(runs)} runs converge, in a median of {np.median(counts):g} "
        f"iterations and at most {max(counts)}."
    )


STUDY = Study(
    [
        *INFINITE.values(),
        DIAGRAM,
        *STRIPES.values(),
        TRIANGULAR,
        SPECTRUM,
        *PAIRED.values(),
        *itertools.chain(*REGIONS.values()),
    ],
    report,
)
