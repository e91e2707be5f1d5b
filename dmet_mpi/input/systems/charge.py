"""A molecule's charge and spin: the input's word counts first, then its geometry file's."""

from dmet_mpi.errors import InputError
from dmet_mpi.input import limits
from dmet_mpi.input.findings import Findings
from dmet_mpi.input.formats.geometry.frame import Frame, Stated
from dmet_mpi.input.settings.schema import MoleculeSettings
from dmet_mpi.input.settings.validation import Checked

_MEANING = {"charge": "system.charge", "spin": "system.spin (N_alpha - N_beta)"}


def charge_and_spin(
    system: Checked[MoleculeSettings], frame: Frame, neutral: int, findings: Findings
) -> tuple[int, int]:
    """`neutral` is the number of electrons without a charge."""
    charge, spin = (
        _reconciled(
            key,
            getattr(system.table, key) if system.given(key) else None,
            frame.stated.get(key),
            findings,
        )
        for key in _MEANING
    )
    odd = (neutral - (charge or 0)) % 2
    if spin is None and charge and not system.given("charge") and odd:
        # Frames of differing charge could not share any one spin of the input.
        spin = 1
        findings.warnings.append("the geometry file's charge leaves an odd electron: spin = 1")
    used = {"charge": charge or 0, "spin": spin or 0}
    for key, each in frame.stated.items():
        if not system.given(key) and not each.binding and each.value != used[key]:
            raise InputError(
                f"system.{key}: {each.words}. That leaves the {key} in doubt; set {_MEANING[key]}"
            )
        if not system.given(key) and odd != used["spin"] % 2:  # the refusal hides the warnings
            findings.faults.append(f"system.{key}: note that {each.words}")
    return used["charge"], used["spin"]


def _reconciled(key: str, own: int | None, stated: Stated | None, findings: Findings) -> int | None:
    if stated is None:
        return own
    value, said = stated.value, stated.words
    if own is not None:
        if value != own and (stated.binding or value is not None):
            findings.warnings.append(f"{said}, but system.{key} = {own} is used")
        return own
    if not stated.binding:
        return None
    if value is None or value % 1 or abs(value) > limits.MAGNITUDE or key == "spin" and value < 0:
        cause = "no whole number" if value is None or value % 1 else "impossible"
        raise InputError(f"system.{key}: {said}, which is {cause}; set {key} in the input")
    if value:
        findings.warnings.append(f"{said}, so system.{key} = {int(value)} is used")
    return int(value)
