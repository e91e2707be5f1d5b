"""One geometry as a file gives it, and the charge and the spin that follow from its words."""

from dataclasses import dataclass, field

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.spelling import is_moderate

Row = tuple[str, str]  # where it stands, and its text
_MEANING = {"charge": "system.charge", "spin": "system.spin (N_alpha - N_beta)"}


@dataclass(frozen=True)
class Stated:
    """A charge, or a spin as N_alpha - N_beta, that a file gives."""

    value: float | None  # None if it is no number
    words: str  # as in "the XYZ comment says 'charge: 2'"
    binding: bool = True  # otherwise its meaning is in doubt, and the input must settle it


@dataclass(frozen=True)
class Frame:
    """In the unit that it was written in."""

    symbols: tuple[str, ...]
    coordinates: Array  # (natom, 3)
    rows: tuple[Row, ...] = ()  # each atom's place and the word that names its element
    further: Array | None = None  # (natom, any): unnamed numbers after the coordinates
    comment: str = ""
    stated: dict[str, Stated] = field(default_factory=dict)  # "charge" and "spin"
    parameters: dict[str, float] = field(default_factory=dict)  # the comment's name=number
    unit: str | None = None  # where the format fixes it
    warnings: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()  # why the atoms may be wrong; `system.formula` settles them
    cell: Array | None = None  # (3, 3), of a crystal
    point_charges: Array | None = None  # rows (x, y, z, q)

    def as_text(self) -> str:
        """One atom a line, with every digit, so that it is read back exactly."""
        rows = zip(self.symbols, self.coordinates.tolist(), strict=True)
        return "\n".join(f"{symbol} {x!r} {y!r} {z!r}" for symbol, (x, y, z) in rows)


def charge_and_spin(
    frame: Frame, asked: dict[str, int | None], neutral: int, warnings: list[str]
) -> tuple[int, int, list[str]]:
    """The charge and the spin that are `asked` count first, then those that the frame states.

    `neutral` is the number of electrons without a charge. Also returns notes that explain why the
    two may not go together, and adds to `warnings` where the frame's word is taken or overruled.
    """
    charge, spin = (
        _reconciled(key, asked.get(key), frame.stated.get(key), warnings) for key in _MEANING
    )
    odd = (neutral - (charge or 0)) % 2
    if spin is None and charge and "charge" not in asked and odd:
        # Frames of differing charge could not share any one spin of the input.
        spin = 1
        warnings.append("the geometry file's charge leaves an odd electron: spin = 1")
    used = {"charge": charge or 0, "spin": spin or 0}
    heeded = {key: each for key, each in frame.stated.items() if key not in asked}
    for key, each in heeded.items():
        if not each.binding and each.value != used[key]:
            raise InputError(
                f"system.{key}: {each.words}. That leaves the {key} in doubt; set {_MEANING[key]}"
            )
    notes = [f"system.{key}: note that {each.words}" for key, each in heeded.items()]
    return used["charge"], used["spin"], notes if odd != used["spin"] % 2 else []


def _reconciled(
    key: str, own: int | None, stated: Stated | None, warnings: list[str]
) -> int | None:
    if stated is None:
        return own
    value, said = stated.value, stated.words
    if own is not None:
        if value != own and (stated.binding or value is not None):
            warnings.append(f"{said}, but system.{key} = {own} is used")
        return own
    if not stated.binding:
        return None
    if value is None or value % 1 or not is_moderate(value) or key == "spin" and value < 0:
        cause = "no whole number" if value is None or value % 1 else "impossible"
        raise InputError(f"system.{key}: {said}, which is {cause}; set {key} in the input")
    if value:
        warnings.append(f"{said}, so system.{key} = {int(value)} is used")
    return int(value)
