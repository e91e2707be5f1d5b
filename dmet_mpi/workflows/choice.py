"""Which workflows an input asks for, one within the other. A new one gets its place here."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from dmet_mpi.checkpoint.names import point_folder
from dmet_mpi.checkpoint.ownership import written
from dmet_mpi.checkpoint.stored_settings import StoredSettings
from dmet_mpi.errors import InputError
from dmet_mpi.input.calculation import Calculation, Input
from dmet_mpi.input.deadline import Deadline
from dmet_mpi.mean_field.terms import Term
from dmet_mpi.spelling import listed
from dmet_mpi.workflows.base import Workflow
from dmet_mpi.workflows.scan import Scan
from dmet_mpi.workflows.series import with_series


def work_of(
    source: Input, terms: Sequence[Term], folder: Path | None, restart: bool, deadline: Deadline
) -> Calculation | Workflow:
    """Raises an `InputError` with the faults of all the calculations that a workflow derives."""
    earlier, kinds = folder if restart else None, getattr(source.settings.geometry, "optimize", "")
    if isinstance(kinds, list) and len(kinds) != len(source.calculations):
        raise InputError(
            f"geometry.optimize: lists {len(kinds)} words for {len(source.calculations)} "
            "geometries; give one word, or one for each frame of scan.geometries"
        )
    if source.scan_key is None:
        return of_one_geometry(source.calculations[0], terms, earlier, deadline)
    points, values_of_fault = [], defaultdict(list)
    for index, calculation in enumerate(
        deadline.within(source.calculations, "the first {} points")
    ):
        try:
            place = earlier and point_folder(earlier, index)
            points.append(of_one_geometry(calculation, terms, place, deadline, index))
        except InputError as error:
            for fault in error.faults:
                values_of_fault[fault].append(source.scan_values[index])
    if values_of_fault:
        raise InputError(
            f"at {source.scan_key} = {listed(x)}: {fault}" for fault, x in values_of_fault.items()
        )
    return Scan(source, points, folder)


def of_one_geometry(
    calculation: Calculation,
    terms: Sequence[Term],
    earlier: Path | None,
    deadline: Deadline,
    point: int = 0,
) -> Calculation | Workflow:
    """`point` is its place in a scan."""
    if calculation.settings.system.kind in ("hubbard", "lattice"):
        return with_series(calculation)
    if calculation.settings.system.kind != "molecule":
        return calculation
    from dmet_mpi.workflows.counterpoise import with_monomers  # only molecules need PySCF

    names = [name for name in written(earlier) if name.startswith("monomer_")] if earlier else []
    stored = {
        name: StoredSettings(earlier / name).begun().get("system") for name in names if earlier
    }
    begun = {name: x for name, x in stored.items() if x}
    complete = partial(with_monomers, terms=terms, stored=begun, deadline=deadline)
    if not (table := calculation.settings.geometry):
        return complete(calculation)
    if terms:
        raise InputError("geometry: the functional knows nothing of your terms; leave one out")
    from dmet_mpi.workflows.relaxed import Relaxed

    kind = table.optimize[point] if isinstance(table.optimize, list) else table.optimize
    return Relaxed(calculation, kind, complete, earlier)
