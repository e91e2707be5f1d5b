"""`start = "search"`: follow each competing order of a lattice to self-consistency."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dmet_mpi.errors import DmetError, InputError
from dmet_mpi.input.calculation import Calculation
from dmet_mpi.input.settings.schema import Settings
from dmet_mpi.input.settings.stored import ORDER
from dmet_mpi.input.systems.lattice.mean_field import searched_starts
from dmet_mpi.method.result import Result
from dmet_mpi.report.lattice_text import solution_lines
from dmet_mpi.report.phases import are_alike, summary
from dmet_mpi.report.text import entry, warning_lines
from dmet_mpi.workflows.base import Done, Part, Workflow

# Over the hopping, a site. The errors of DMET in two orders differ by about this much.
UNDECIDED = 0.01


@dataclass
class Search(Workflow):
    settings: Settings
    starts: dict[str, Calculation]
    unit: float
    survives_failure = True

    def expand(self, done: Done) -> Sequence[Part]:
        return [
            Part(f"start_{name}", each, name, f"Start: {name}", starts={}, hands_on=False)
            for name, each in self.starts.items()
        ]

    def combine(self, done: Done) -> Result:
        """The lowest solution. One that another fit has found is no match for the others'."""
        runs = {name.removeprefix("start_"): each.result for name, each in done.items()}
        ranked = sorted(
            (x for x in runs if runs[x].status != "failed"), key=lambda x: _rank(runs[x])
        )
        if not ranked:
            raise DmetError(
                f"every start has failed, the first as {next(iter(runs.values())).error}"
            )
        groups: list[list[str]] = []
        for name in ranked:
            alike = (
                g
                for g in groups
                if runs[name].converged and are_alike(runs[g[0]].record, runs[name].record)
            )
            if group := next(alike, None):
                group.append(name)
            else:
                groups.append([name])
        groups += [[name] for name in runs if name not in ranked]
        solutions = [
            summary(runs[names[0]].record) | {"starts": names, "refits": _refits(runs[names[0]])}
            for names in groups
        ]
        best = runs[ranked[0]]
        return best.with_keys(solutions=solutions, warnings=best.warnings + self._doubts(solutions))

    def _doubts(self, solutions: list[dict[str, Any]]) -> list[str]:
        first, *others = solutions
        close = [
            each["order"]
            for each in others
            if each["status"] == "converged"
            and each["energy_per_site"] < first["energy_per_site"] + UNDECIDED * self.unit
        ]
        lost = [name for each in others if each["status"] != "converged" for name in each["starts"]]
        undecided = (
            f"search: DMET's energies cannot tell {first['order']} from {' or '.join(close)} here; "
            "compare them in larger fragments"
        )
        unfinished = f"search: the starts {', '.join(lost)} gave no solution; see their folders"
        return [undecided] * bool(close) + [unfinished] * bool(lost)

    def check_lines(self) -> list[str]:
        return [entry("Search", f"from the starts {', '.join(self.starts)}")]

    def summary_lines(self, result: Result) -> list[str]:
        own = [each for each in result.warnings if each.startswith("search:")]
        return solution_lines(result.solutions) + warning_lines(own)


def _refits(run: Result) -> int:
    return int(run.iterations[-1]["refits"]) if run.iterations else 0


def _rank(run: Result) -> tuple[bool, int, float]:
    """Of starts that end on one solution, rounding must not choose."""
    return not run.converged, _refits(run), round(run.energy_per_site, 5)


def with_search(calculation: Calculation) -> Calculation | Search:
    settings = calculation.settings
    if settings.mean_field.start != "search":
        return calculation
    if settings.fit.method == "none":
        raise InputError('mean_field.start: a search needs a fit, and fit.method is "none"')
    # All starts get the same fit and bath, or their energies could not be compared.
    same = {"fit": chosen_fit(settings), "bath": {"interacting": settings.bath.interacting}}
    cleared = dict.fromkeys(ORDER) | {"allow_unconverged": True}
    starts = {
        name: calculation.changed(mean_field=cleared | keys, **same)
        for name, keys in searched_starts(calculation).items()
    }
    return Search(as_given(calculation), starts, calculation.data.hopping_unit)


def chosen_fit(settings: Settings) -> dict[str, Any]:
    """The keys of [fit] whose defaults depend on the rest of the input."""
    return settings.fit.model_dump(include={"method", "region", "fallback", "triplet_pairs"})


def as_given(calculation: Calculation, *tables: str) -> Settings:
    """Its settings, but with [mean_field] and these tables as the input has them, since each part
    of the workflow fills them in for itself."""
    assert calculation.recipe is not None
    checked = calculation.recipe.checked
    given = {name: checked[name].table for name in ("mean_field", *tables)}
    return calculation.settings.model_copy(update=given)
