"""A frame from one of ASE's readers, which raise whatever a faulty file makes them meet."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from dmet_mpi.errors import InputError
from dmet_mpi.input import limits
from dmet_mpi.input.elements import NUCLEAR_CHARGE
from dmet_mpi.input.formats.geometry.frame import Frame, check_count


def frame_from(read: Callable[[], Any], what: str) -> Frame:
    """In angstrom, and without dummy atoms. `what` names the part of the file for a message."""
    try:
        with warnings.catch_warnings(action="ignore"):
            atoms = read()
    except Exception as error:
        raise InputError(f"{what} cannot be read ({type(error).__name__}: {error})") from None
    atoms = atoms[[symbol in NUCLEAR_CHARGE for symbol in atoms.symbols]] if len(atoms) else atoms
    check_count(len(atoms), what)
    if not (np.abs(atoms.positions) <= limits.MAGNITUDE).all():
        raise InputError(f"{what} gives coordinates that are not finite")
    return Frame(tuple(atoms.symbols), atoms.positions, unit="angstrom")
