"""The work of the paper's algorithm, against its hyperparameters and its bound on inner steps."""

from dmet_mpi.report.plots.canvas import BLUE, GREY, RED, label, panels
from dmet_mpi.report.plots.curves import column
from studies import markdown
from studies.hubbard import HALF
from studies.runner import Folder, Report, Study, dmet, reference

# The paper's Table 2: outer steps by bound.
PUBLISHED = {1: 2946, 3: 2910, 5: 2336, 10: 11928, 100: 14053, 1000: 3981, 10000: 4185}
TUNED = ("step=0.6", "penalty=5", "penalty_max=19", "update_every=10", "max_inner=2")
GRADIENT = "fit.method=alm-gradient"

BOUNDS = {n: reference(f"inner{n}", "hubbard_doped", "gradient_steps", n) for n in PUBLISHED}
SETTINGS = {
    "`alm-gradient`, the paper's general hyperparameters": HALF["alm-gradient"],
    "`alm-gradient`, those of its appendix": dmet(
        "half_tuned", "hubbard_half", GRADIENT, *(f"fit.{each}" for each in TUNED)
    ),
    "`alm` (Newton steps)": HALF["alm"],
}


def report(folder: Folder) -> Report:
    fits = [folder[task] for task in BOUNDS.values()]
    figure, (axes,) = panels(1, size=(5.6, 3.9))
    bounds = list(BOUNDS)
    axes.semilogx(bounds, column(fits, "diagonalisations"), "o-", c=RED, label="diagonalisations")
    axes.semilogx(bounds, column(fits, "outer"), "o-", c=BLUE, ms=4, label="outer steps")
    axes.semilogx(bounds, list(PUBLISHED.values()), "s--", c=GREY, ms=4, label="outer steps, paper")
    axes.set_ylim(bottom=0)
    label(axes, "bound on the inner steps", "count", "First fit of the doped lattice")

    by_bound = [
        (
            bound,
            PUBLISHED[bound],
            f"{fit['outer']}{'' if fit['converged'] else ' (the cap)'}",
            fit["diagonalisations"],
            f"{fit['mismatch']:.0e}",
            f"{fit['objective']:.4f}",
        )
        for bound, fit in zip(bounds, fits, strict=True)
    ]
    by_setting = []
    for name, task in SETTINGS.items():
        run = folder[task]
        steps = [fit["steps"] for each in run["iterations"] for fit in each["fits"]]
        by_setting.append((name, f"{min(steps)} to {max(steps)}", f"{run['energy_per_site']:.6f}"))
    head = ("Bound", "Outer steps, paper", "Outer steps", "Diagonalisations", "Mismatch", "Tr(fD)")
    tables = {
        "hyperparameters": markdown.table(("Fit", "Steps a fit", "Energy per site"), by_setting),
        "inner-steps": markdown.table(head, by_bound),
    }
    return Report(tables, {"inner_steps": figure})


STUDY = Study([*reversed(BOUNDS.values()), *SETTINGS.values()], report)
