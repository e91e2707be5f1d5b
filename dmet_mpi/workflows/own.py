"""A Python caller's workflow, with the checks and the care that those of the package take."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

from dmet_mpi.errors import InputError
from dmet_mpi.input.calculation import Calculation
from dmet_mpi.input.settings.schema import Settings
from dmet_mpi.method.result import Result
from dmet_mpi.spelling import listed
from dmet_mpi.workflows.base import Done, Part, Workflow, with_warnings_of

# From a calculation to all that its keys ask for, such as its monomers.
Complete = Callable[[Calculation], Calculation | Workflow]


class OwnWorkflow(Workflow):
    def __init__(self, own: Workflow, settings: Settings, complete: Complete) -> None:
        self.own, self.settings, self.complete = own, settings, complete
        self.is_chain, self.survives_failure = own.is_chain, own.survives_failure
        self._parts: dict[str, Part] = {}

    def expand(self, done: Done) -> Sequence[Part]:
        parts = self.own.expand(done)
        names = [part.name for part in parts]
        if len(set(names)) < len(names) or not all(re.fullmatch(r"(\w[^/]*)?", x) for x in names):
            raise InputError(
                f"workflow: each part needs a folder's name of its own, unlike {listed(names)}"
            )
        for part in (part for part in parts if part.name not in self._parts):
            work = (
                self.complete(part.work)
                if isinstance(part.work, Calculation)
                else OwnWorkflow(part.work, self.settings, self.complete)
            )
            self._parts[part.name] = replace(part, work=work)
        return [self._parts[name] for name in names]

    def combine(self, done: Done) -> Result:
        """It has the warnings of all parts, and has converged only if they all have."""
        results = {name: each.result for name, each in done.items()}
        result = with_warnings_of(self.own.combine(done), results)
        if self.survives_failure or all(each.converged for each in results.values()):
            return result
        return result.with_keys(status="not converged")

    def unfinished(self, done: Done, status: str) -> Result:
        return self.own.unfinished(done, status)

    def check_lines(self) -> list[str]:
        return self.own.check_lines()

    def progress_lines(self, done: Done) -> list[str]:
        return self.own.progress_lines(done)

    def summary_lines(self, result: Result) -> list[str]:
        return self.own.summary_lines(result)
