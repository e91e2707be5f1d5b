"""Defaults that follow from other keys, above all from `dmet.accuracy`."""

from typing import Any

from dmet_mpi.input.settings.schema import FRAGMENT_WAYS
from dmet_mpi.input.settings.theory import has_theory, with_theory_defaults
from dmet_mpi.input.settings.validation import CheckedTables

# Without a theory: the threshold of the MP2 bath, and a tolerance that adds far less to the error.
LEVELS = {"loose": (1e-3, 1e-4), "normal": (1e-4, 1e-5), "tight": (1e-5, 1e-6)}
PATIENCE = 15  # iterations without progress, after which a run stops
LATTICE_ITERATIONS = 200  # enough to leave an unstable solution, or to begin again with another fit


def is_lattice(checked: CheckedTables) -> bool:
    return "system" in checked and checked["system"].table.kind in ("hubbard", "lattice")


def with_defaults(checked: CheckedTables) -> CheckedTables:
    """A key that the input gives is never changed."""
    checked = dict(checked)

    def default(name: str, **values: Any) -> None:
        checked[name] = checked[name].with_defaults(**values)

    fit, is_paired = checked["fit"], bool(checked["mean_field"].table.pairing)
    is_series = is_lattice(checked) and checked["dmet"].table.accuracy
    needs_bare_bath = is_paired or is_series or "spectra" in checked
    if needs_bare_bath:
        if fit.table.method == "ls" or not fit.given("method"):
            default("fit", region="impurity")
        default("bath", interacting=None)  # it depends on the fragments
    if checked["fit"].table.region == "impurity":
        default("fit", method="ls")
    if has_theory(checked):
        checked = with_theory_defaults(checked)
    elif not is_series and (level := checked["dmet"].table.accuracy) in LEVELS:
        threshold, tolerance = LEVELS[level]
        if not any(map(checked["fragments"].given, FRAGMENT_WAYS)):
            default("fragments", automatic="groups")
        default("bath", method="mp2", threshold=threshold)
        default("solver", method="ccsd")
        default("fit", method="none")
        default("dmet", energy="cumulant")
        # Self-consistency needs the right number of electrons, and solves without noise. One shot
        # does without a chemical potential, which would couple molecules at any distance.
        if checked["fit"].table.method == "none":
            default("solver", tolerance=tolerance)
            default("dmet", chemical_potential=False)
    is_open = not (fit.given("method") or fit.given("region"))  # the input leaves the fit to us
    default("fit", fallback=is_lattice(checked) and is_open and not needs_bare_bath)
    default("fit", triplet_pairs=is_paired and is_open)
    default("dmet", stability=is_lattice(checked))
    if is_lattice(checked):
        default("dmet", max_iterations=LATTICE_ITERATIONS)
    enlarged = checked["bath"].table.method == "mp2"
    default("bath", fill=not enlarged)
    default("dmet", energy="cumulant" if enlarged else "democratic", error_estimate=enlarged)
    default("dmet", patience=PATIENCE)
    return checked
