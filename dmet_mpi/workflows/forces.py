"""Forces by central differences, F = -sum_k d_k [E(x + h d_k) - E(x - h d_k)] / 2h.

The directions d_k are those that symmetry leaves. Each displaced energy is a calculation of its
own, with its own checkpoint, and with the mean field's state, the clusters' sizes and the domains
of the undisplaced one.
"""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dmet_mpi.checkpoint.names import displaced_name
from dmet_mpi.common import Array
from dmet_mpi.driver.planning import Plan
from dmet_mpi.errors import InputError
from dmet_mpi.input.calculation import Calculation, Input
from dmet_mpi.local_cc.options import quiet
from dmet_mpi.mean_field.base import MeanField
from dmet_mpi.method.result import Result
from dmet_mpi.method.system import build_hamiltonian
from dmet_mpi.report import text
from dmet_mpi.symmetry.displacements import Displacements
from dmet_mpi.workflows.base import HERE, Done, Part, Starts, Workflow, calculations
from dmet_mpi.workflows.basis_limit import TwoBases, at_basis_limit

STEP = 0.01  # bohr; it errs by about 3e-5 hartree/bohr, and so does a noise of 5e-7 in the energies
STIFFEST = 5.0  # hartree/bohr^2; the hardest bond, that of N2, has 3 along such a direction
JUMP = (
    "the energy jumps between the displaced geometries, so the forces are wrong; the mean field "
    "may have two solutions here, which the displaced runs' results will show"
)


def require_forces(source: Input) -> None:
    settings = source.settings
    if source.scan_key or settings.system.kind not in ("molecule", "crystal"):
        raise InputError("--forces: is for one molecule or crystal of an input, without [scan]")
    if settings.geometry:
        raise InputError("--forces: does not go with [geometry]; run its optimized.xyz instead")
    if settings.bath.method == "mp2" and not settings.theory:
        raise InputError(
            "--forces: the MP2 bath changes its size with the geometry; set dmet.theory instead"
        )


class Forces(Workflow):
    """`whole` is all that the input asks for at its own geometry, and `plan` that of its energy."""

    def __init__(self, whole: Calculation | Workflow, plan: Plan) -> None:
        self.whole, self.calculation = whole, plan.setup.calculation
        self.settings = settings = plan.setup.settings
        self.distinct_parts = plan.needs.distinct_parts if settings.fragments.symmetry else None
        # This is a second one, which never holds integrals.
        self.hamiltonian = build_hamiltonian(self.calculation, plan.setup.own.terms)
        self.directions: Array | None = None  # (n, natom, 3), once the mean field is known
        self._displaced: list[Part] = []

    def expand(self, done: Done) -> Sequence[Part]:
        if "" in done and done[""].result.converged and self.directions is None:
            self.directions = self._displacements(done[""].starts[HERE].mean_field).directions()
            self._displaced = self._parts(self.directions, done[""].starts)
            self._began = time.monotonic()
        return [Part("", self.whole), *self._displaced]

    def _parts(self, directions: Array, given: Starts) -> list[Part]:
        """Forward and backward along each direction. One that an earlier job computed with other
        settings is computed again, or the change would pass for a force."""
        energy = at_basis_limit(self.calculation)
        starts = {at: replace(given[at], is_displaced=True) for at, _ in calculations(energy)}
        shifts = (sign * STEP * each for each in directions for sign in (1, -1))
        part = partial(Part, hands_on=False, must_converge=True, may_start_anew=True)
        return [
            part(displaced_name(index), _displaced(energy, shift), heading="", starts=starts)
            for index, shift in enumerate(shifts)
        ]

    def combine(self, done: Done) -> Result:
        result, *points = (each.result for each in done.values())
        if self.directions is None:
            return result
        forward, backward = np.reshape([each.energy for each in points], (-1, 2)).T
        forces = np.tensordot((backward - forward) / (2 * STEP), self.directions, 1)
        jumps = np.abs(forward + backward - 2 * result.energy).max(initial=0) > STIFFEST * STEP**2
        return result.with_keys(
            forces=forces.tolist(), warnings=result.warnings + [JUMP] * jumps.item()
        )

    def check_lines(self) -> list[str]:
        n = len(self._displacements(None))
        along = f"along the {text.count(n, 'direction')} that symmetry leaves"
        return [
            text.entry(
                "Forces", f"{2 * n} more energies, {along}; more if the mean field breaks it"
            )
        ]

    def progress_lines(self, done: Done) -> list[str]:
        n, total = len(done) - 1, len(self._displaced)
        if not n:
            return []
        last = done[displaced_name(n - 1)].result
        left = text.duration((time.monotonic() - self._began) * (total - n) / n)
        return [text.entry("Displaced", f"{n} of {total}: {last.energy:.8f}; {left} left")]

    def summary_lines(self, result: Result) -> list[str]:
        if result.forces is None:
            return []
        lines = text.force_lines(self.hamiltonian.site_names, np.array(result.forces))
        return lines + text.warning_lines([JUMP] * (JUMP in result.warnings))

    def _displacements(self, mean_field: MeanField | None) -> Displacements:
        """Before the mean field is known, all symmetries of the geometry are counted on."""
        return self.hamiltonian.symmetry.displacements(self.distinct_parts, mean_field)


def _displaced(energy: Calculation | TwoBases, shift: Array) -> Calculation | TwoBases:
    if isinstance(energy, Calculation):
        return _moved(energy, shift)
    return replace(energy, large=_moved(energy.large, shift), small=_moved(energy.small, shift))


def _moved(calculation: Calculation, shift: Array) -> Calculation:
    """With nothing but its energy, and with solves whose noise a difference can bear."""
    settings, data = calculation.settings, calculation.data
    solver = settings.solver.model_copy(update={"tolerance": quiet(settings.solver.tolerance)})
    changes: dict[str, Any] = {
        "solver": solver,
        "output": settings.output.model_copy(update={"files": []}),
    }
    changes |= {"dmet": settings.dmet.model_copy(update={"density": False}), "excited": None}
    moved = replace(data, coordinates=data.coordinates + shift)
    return Calculation(settings.model_copy(update=changes), moved, calculation.fragments)
