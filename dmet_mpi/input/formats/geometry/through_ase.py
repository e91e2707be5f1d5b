"""A frame from one of ASE's readers, which raise whatever a faulty file makes them meet."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from dmet_mpi.errors import InputError
from dmet_mpi.input import limits
from dmet_mpi.input.elements import NUCLEAR_CHARGE
from dmet_mpi.input.formats.geometry.frame import Frame, check_count


def frame_from(read: Callable[[], Any], what: str, needs: str) -> Frame:
    """In angstrom, and without dummy atoms. For a message, `what` names the part of the file,
    and `needs` says what the format asks of it."""
    try:
        with warnings.catch_warnings(action="ignore"):
            atoms = read()
    except KeyError as error:
        raise InputError(f"{what} has the unknown element or name {error}") from None
    except Exception:
        raise InputError(f"{what} cannot be read: {needs}") from None
    atoms = atoms[[symbol in NUCLEAR_CHARGE for symbol in atoms.symbols]] if len(atoms) else atoms
    check_count(len(atoms), what)
    if not (np.abs(atoms.positions) <= limits.MAGNITUDE).all():
        raise InputError(f"{what} gives coordinates that are not finite")
    return Frame(tuple(atoms.symbols), atoms.positions, unit="angstrom")
