"""Forces by central differences, F = -sum_k d_k [E(x + h d_k) - E(x - h d_k)] / 2h.

The directions d_k are those that symmetry leaves. Each displaced energy is a calculation of its
own, with its own checkpoint, and with the mean field's state, the clusters' sizes and the domains
of the undisplaced one.
"""

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dmet_mpi.checkpoint.names import displaced_folder
from dmet_mpi.common import Array
from dmet_mpi.dmet.requirements import Plan
from dmet_mpi.driver.neighbour import Neighbour
from dmet_mpi.driver.planning import make_plan
from dmet_mpi.driver.run import Ranks, Run
from dmet_mpi.errors import DmetError, InputError, Stopped
from dmet_mpi.input.calculation import SMALL_BASIS, Calculation, Input
from dmet_mpi.local_cc.options import QUIET
from dmet_mpi.mean_field.base import MeanField
from dmet_mpi.method.result import Result
from dmet_mpi.report import text
from dmet_mpi.report.log import KeptLog
from dmet_mpi.report.results import write_results
from dmet_mpi.symmetry.displacements import Displacements
from dmet_mpi.workflows.side_by_side import groups_for, outcomes

STEP = 0.01  # bohr; it errs by about 3e-5 hartree/bohr, and so does a noise of 5e-7 in the energies
STIFFEST = 5.0  # hartree/bohr^2; the hardest bond, that of N2, has 3 along such a direction


def require_forces(source: Input) -> None:
    settings = source.settings
    if source.scan_key or settings.system.kind not in ("molecule", "crystal"):
        raise InputError("--forces: is for one molecule or crystal of an input, without [scan]")
    if settings.bath.method == "mp2" and not settings.theory:
        raise InputError(
            "--forces: the MP2 bath changes its size with the geometry; set dmet.theory instead"
        )


def cost_line(plan: Plan) -> str:
    n = len(_displacements(plan, None))
    return text.entry(
        "Forces",
        f"{2 * n} more energies, along the {text.count(n, 'direction')} that symmetry leaves; "
        "more if the mean field breaks it",
    )


def run_with_forces(run: Run, ranks: Ranks) -> Result:
    ranks.log(cost_line(run.plan))
    result = run.run()
    if not result.converged:
        return result

    def published(**keys: object) -> Result:
        if run.folder:
            write_results(run.folder, result.record | keys)
        return replace(result, record=result.record | keys)

    published(status="running", converged=False)
    directions = _displacements(run.plan, run.state.mean_field).directions()
    try:
        points = list(_displaced_results(run, ranks, directions))
    except (Exception, KeyboardInterrupt) as error:
        is_stop = isinstance(error, Stopped | KeyboardInterrupt)
        published(status="stopped" if is_stop else "failed", converged=False)
        raise
    forward, backward = np.reshape([each.energy for each in points], (-1, 2)).T
    forces = np.tensordot((backward - forward) / (2 * STEP), directions, 1)
    warnings = []
    if np.abs(forward + backward - 2 * result.energy).max(initial=0) > STIFFEST * STEP**2:
        warnings.append(
            "the energy jumps between the displaced geometries, so the forces are wrong; the mean "
            "field may have two solutions here, which the displaced runs' logs will show"
        )
    ranks.log(
        *text.force_lines(run.plan.hamiltonian.site_names, forces), *text.warning_lines(warnings)
    )
    return published(forces=forces.tolist(), warnings=result.warnings + warnings)


def _displacements(plan: Plan, mean_field: MeanField | None) -> Displacements:
    """Before the mean field is known, all symmetries of the geometry are counted on."""
    if not plan.calculation.settings.fragments.symmetry:
        return plan.hamiltonian.symmetry.displacements(None, None)
    return plan.hamiltonian.symmetry.displacements(plan.distinct_parts, mean_field)


def _displaced_results(run: Run, ranks: Ranks, directions: Array) -> Iterator[Result]:
    """Forward and backward along each direction. As many run at once as there is room for."""
    plan, neighbour = run.plan, run.as_neighbour("the given geometry").for_forces()
    quiet, runs = replace(ranks, log=KeptLog()), []
    for index, shift in enumerate(sign * STEP * each for each in directions for sign in (1, -1)):
        displaced = make_plan(_displaced(plan.calculation, shift), plan.own, plan.places)
        runs.append(Run(displaced, quiet, run.folder and displaced_folder(run.folder, index)))
        if run.folder:
            runs[-1].find_checkpoint()
    total, began = len(runs), time.monotonic()
    for done, result in enumerate(_results(runs, quiet, neighbour), 1):
        if not result.converged:
            cause = result.record.get("error", "it did not converge")
            raise DmetError(
                f"there are no forces, as displaced geometry {done - 1} failed: {cause}"
            )
        left = text.duration((time.monotonic() - began) * (total - done) / done)
        ranks.log(text.entry("Displaced", f"{done} of {total}: {result.energy:.8f}; {left} left"))
        yield result


def _results(runs: list[Run], ranks: Ranks, neighbour: Neighbour) -> Iterator[Result]:
    folder = runs[0].folder if runs else None
    groups = groups_for(runs, ranks, folder and folder.parent) if runs else []
    for found in outcomes(runs, groups, ranks, neighbour) if len(groups) > 1 else ():
        yield found.as_point(neighbour) if isinstance(found, Run) else found[0]
    while runs:
        yield runs.pop(0).as_point(neighbour)


def _displaced(calculation: Calculation, shift: Array) -> Calculation:
    """Without its monomers and files, and with solves whose noise a difference can bear."""
    settings, data = calculation.settings, calculation.data
    solver = settings.solver.model_copy(update={"tolerance": min(settings.solver.tolerance, QUIET)})
    changes = {"solver": solver, "output": settings.output.model_copy(update={"files": []})}
    small = calculation.companions.get(SMALL_BASIS)
    return Calculation(
        settings.model_copy(update=changes),
        replace(data, coordinates=data.coordinates + shift),
        calculation.fragments,
        companions={SMALL_BASIS: _displaced(small, shift)} if small else {},
        undisplaced=calculation,
    )
