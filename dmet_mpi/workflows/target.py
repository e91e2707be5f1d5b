"""`dmet.target`: tighten the clusters that add most to the bar, until it is small enough.

Each round goes on from the checkpoints of the last, so it keeps the mean fields and all clusters
that it does not tighten. A restart begins with the first round, which only reads those back.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.input.calculation import Calculation, Rungs
from dmet_mpi.input.settings.schema import Settings
from dmet_mpi.method.result import Record, Result
from dmet_mpi.properties.comparison import combined_terms
from dmet_mpi.properties.extrapolation import BY_FRAGMENT, PARTS, Terms, error_bar
from dmet_mpi.report.text import count, entry, warning_lines
from dmet_mpi.report.theory_text import KCAL_PER_MOL
from dmet_mpi.workflows.base import Done, Part, Workflow

GAIN = 0.5  # what one rung leaves of a fragment's terms of the bar, about
AIM = 0.9  # of the target; a round that just misses it costs another
HIGHEST = 5  # rung. From `normal` its threshold is 1e-6, where a cluster has all that counts.

Bar = list[Terms]  # of each part


@dataclass
class Target(Workflow):
    settings: Settings
    work: Calculation | Workflow
    target: float  # kcal/mol
    rungs: Rungs = field(default_factory=dict)

    def expand(self, done: Done) -> Sequence[Part]:
        if "" in done and _finished(record := done[""].result.record):
            reached = _reached(record)
            # After a stop within a round, some calculations are ahead, and the others catch up.
            is_even = all(rung <= self.rungs.get(k, 0) for k, rung in reached.items())
            self.rungs = self._next(record) if is_even else _highest([self.rungs, reached])
        return [Part("", self.work, rungs=self.rungs)]

    def _next(self, record: Record) -> Rungs:
        """One rung higher for as few fragments as should bring every bar below the target."""
        target, chosen = self.target / KCAL_PER_MOL, set[int]()
        clusters = [each for run in _finished(record) for each in run["clusters"]]
        fragments = {k for each in clusters for k in each["members"]}
        # No cluster can mend what is left of the bar without the fragments' terms.
        for bar in (x for x in _bars(record) if _size(x, np.zeros(1)) < target < _size(x)):
            sizes = np.sum([terms[name] ** 2 for terms in bar for name in BY_FRAGMENT], axis=0)
            correspond = len(sizes) == len(fragments)
            chosen |= _most_important(bar, sizes, AIM * target) if correspond else fragments
        return _highest([self.rungs, {k: min(self.rungs.get(k, 0) + 1, HIGHEST) for k in chosen}])

    def combine(self, done: Done) -> Result:
        result = done[""].result
        if not _finished(result.record) or (bar := _largest(result.record)) <= self.target:
            return result
        warning = (
            f"dmet.target: the bar of {bar:.2g} kcal/mol is still above {self.target:g}, and "
            "tighter clusters cannot bring it there. What is left comes from the solver's single "
            "precision, or from a local exchange; use a tighter dmet.accuracy"
        )
        return result.with_keys(warnings=[*result.warnings, warning])

    def unfinished(self, done: Done, status: str) -> Result:
        if "" in done or isinstance(self.work, Calculation):
            return super().unfinished(done, status)
        return self.work.unfinished(done, status)

    def check_lines(self) -> list[str]:
        return [entry("Target", f"a bar of {self.target:g} kcal/mol, for which clusters may grow")]

    def progress_lines(self, done: Done) -> list[str]:
        if not _finished((result := done[""].result).record):
            return []
        tightened = count(len(_reached(result.record)), "fragment")
        bar = f"{_largest(result.record):.2g} kcal/mol, for a target of {self.target:g}"
        return [entry("Bar", f"{bar}; {tightened} tightened")]

    def summary_lines(self, result: Result) -> list[str]:
        return warning_lines([x for x in result.warnings if x.startswith("dmet.target")])


def _most_important(bar: Bar, sizes: Array, aim: float) -> set[int]:
    """Fragments of equal size go together, so that a symmetry is kept."""
    sizes, left = np.round(sizes / (sizes.max() or 1.0), 2), np.ones(len(sizes))
    for size in np.unique(sizes)[::-1]:
        left[sizes == size] = GAIN
        if _size(bar, left) < aim:
            break
    return set(np.flatnonzero(left < 1).tolist())


def _finished(record: Record) -> list[Record]:
    """The run, or those points of a scan, that have a result."""
    return [run for run in record.get("points", [record]) if run["converged"]]


def _quantities(record: Record) -> list[Record]:
    """The interaction energy or else the energy, at each point."""
    return [run["interaction"] or run for run in _finished(record)]


def _reached(record: Record) -> Rungs:
    """The rungs of the calculations that make up a result."""
    return _highest(dict(enumerate(x["levels"].get("rungs", ()))) for x in _quantities(record))


def _highest(rungs: Iterable[Rungs]) -> Rungs:
    found: Rungs = {}
    for each in rungs:
        found |= {k: rung for k, rung in each.items() if rung > found.get(k, 0)}
    return found


def _bars(record: Record) -> list[Bar]:
    """That of the one quantity, or those of its changes from a scan's first point."""
    runs = _quantities(record)
    sums = [([1.0, -1.0], [each, runs[0]]) for each in runs[1:]] or [([1.0], runs)]
    parts = [part for part in PARTS if runs[0]["error_estimates"][part] is not None]
    return [[combined_terms(np.array(w), some, part) for part in parts] for w, some in sums]


def _size(bar: Bar, left: Array | None = None) -> float:
    """In hartree, if so much is `left` of each fragment's terms."""
    if left is not None:
        bar = [
            {**terms, "noise": terms["noise"] * left.mean()}
            | {name: terms[name] * left for name in BY_FRAGMENT}
            for terms in bar
        ]
    return float(np.linalg.norm(list(map(error_bar, bar))))


def _largest(record: Record) -> float:
    return KCAL_PER_MOL * max(map(_size, _bars(record)))


def with_target(work: Calculation | Workflow) -> Calculation | Workflow:
    target, scan = work.settings.dmet.target, work.settings.scan
    if scan and scan.key == "dmet.target":
        raise InputError("scan.key: dmet.target holds for all points together, so it cannot vary")
    return Target(work.settings, work, target) if target else work
