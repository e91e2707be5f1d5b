"""`dmet.accuracy` on a lattice: the fragments of its series."""

from dmet_mpi.input.calculation import Outline
from dmet_mpi.input.findings import Findings
from dmet_mpi.input.settings.schema import FRAGMENT_WAYS
from dmet_mpi.input.settings.validation import CheckedTables
from dmet_mpi.systems.lattice.fragment_series import Shape, rising_shapes
from dmet_mpi.systems.lattice.model import Model

MOST_ORBITALS = {"loose": 4, "normal": 6, "tight": 8}  # of a fragment
LARGEST = 12  # with three orbitals a cell, the second fragment has 6, and with six it has this


def series_shapes(model: Model, accuracy: str) -> list[Shape]:
    """A cell of many orbitals gets larger fragments than its level has, so that there are two."""
    most = max(MOST_ORBITALS.get(accuracy, 0), min(2 * model.torus.width, LARGEST))
    return rising_shapes(model, most)


def with_first_fragments(
    checked: CheckedTables, outline: Outline, findings: Findings
) -> CheckedTables:
    """The input is checked with the smallest fragment, and the workflow derives the others."""
    fragments = checked["fragments"]
    if ways := list(filter(fragments.given, FRAGMENT_WAYS)):
        findings.faults.append(
            f"fragments.{ways[0]}: dmet.accuracy chooses a lattice's fragments; remove one of them"
        )
        return checked
    shapes = series_shapes(outline.data, checked["dmet"].table.accuracy) if outline.data else []
    if outline.data and len(shapes) < 2:
        findings.faults.append(
            "dmet.accuracy: needs fragments of two sizes that tile this lattice, cut some of its "
            f"hoppings and have at most {LARGEST} orbitals; remove system.shape, or "
            "choose the fragments yourself"
        )
    shape = shapes[0] if shapes else (1,) * len(outline.lattice_shape or ())
    return checked | {"fragments": fragments.with_defaults(shape=list(shape))}
