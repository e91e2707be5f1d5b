"""The symmetry operations of a CIF file, from its list or else from its space group's name."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import gemmi
import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.input.findings import quoted
from dmet_mpi.input.formats.geometry.cif_items import Items

MAGNETIC = "_space_group_symop_magn_operation_xyz"
_LISTS = (
    MAGNETIC,
    "_space_group_symop_operation_xyz",
    "_symmetry_equiv_pos_as_xyz",
)
_MOST = 10_000  # operations; a space group has up to 192, and a magnetic supercell more
_STRAIN = 0.01  # by which an operation may change the cell's metric


@dataclass(frozen=True)
class Setting:
    name: str  # empty where the file lists the operations
    operations: Array  # (n, 4, 4), on fractional coordinates

    def images(self, position: Array) -> Array:
        return self.operations[:, :3, :3] @ position + self.operations[:, :3, 3]

    def suits(self, cell: Array) -> bool:
        rotations, metric = self.operations[:, :3, :3], cell @ cell.T
        lengths = np.sqrt(np.diag(metric))
        change = (rotations.mT @ metric @ rotations - metric) / np.outer(lengths, lengths)
        return bool(np.abs(change).max() < _STRAIN)


def settings_of(items: Items, cell: Array) -> list[Setting]:
    """One setting, or both origins if the file does not say which it means."""
    if triplets := items.column(*_LISTS):
        centrings = items.column("_space_group_symop_magn_centering_xyz") or ["x,y,z"]
        return [_listed(triplets, centrings)]
    found = [setting for setting in _named(items) if setting.suits(cell)]
    if not found:
        raise InputError(
            "the cell's lengths and angles do not suit the space group; name its setting, as in "
            "'P 1 1 21/a' or 'R -3 m :R', or list its operations"
        )
    stem = found[0].name.partition(":")[0]
    return [setting for setting in found if setting.name.partition(":")[0] == stem]


def _listed(triplets: Sequence[str], centrings: Sequence[str]) -> Setting:
    if len(triplets) * len(centrings) > _MOST:
        raise InputError(f"lists more than {_MOST:,} symmetry operations")
    operations = [c * o for c in map(_operation, centrings) for o in map(_operation, triplets)]
    known = {each.wrap().triplet() for each in operations}
    for each in operations:  # times a few others, which shows a list that has lost a line
        for other in operations[:: 1 + len(operations) // 8]:
            if (product := (each * other).wrap().triplet()) not in known:
                raise InputError(f"the symmetry operations are no group, as they lack {product}")
    return Setting("", _matrices(operations))


def _operation(triplet: str) -> gemmi.Op:
    """A magnetic file's fourth entry is the time reversal, which moves no atom."""
    try:
        operation = gemmi.Op(re.sub(r",\s*[+-]?1\s*$|,\s*[+-]?m[xyz].*", "", triplet))
        if abs(operation.det_rot()) == gemmi.Op.DEN**3:
            return operation
    except (RuntimeError, ValueError):
        pass
    raise InputError(f"{quoted(triplet)} is not a symmetry operation")


def _named(items: Items) -> list[Setting]:
    hall = items.value("_space_group_name_hall", "_symmetry_space_group_name_hall")
    name = items.value("_space_group_name_h-m_alt", "_symmetry_space_group_name_h-m")
    name = name or items.value("_space_group_name_h-m_full", "_space_group_name_h-m_ref")
    number = items.value("_space_group_it_number", "_symmetry_int_tables_number")
    if hall:
        try:
            operations = gemmi.symops_from_hall(hall.replace("_", " "))
        except (RuntimeError, ValueError):
            raise InputError(f"{quoted(hall)} is not a Hall symbol") from None
        return [_in_tables_order(hall, operations)]
    if any("magn_n" in tag or "_ssg_" in tag for tag in items.columns):
        raise InputError("names a magnetic or modulated space group without listing its operations")
    origin = items.value("_space_group_it_coordinate_system_code", "_symmetry_space_group_setting")
    number = number and number.lstrip("0")
    groups = _groups(name or number or "P 1", origin or "")
    if not name and origin and origin.upper() not in ("1", "2", "H", "R"):
        groups = _by_code(groups[0].number, origin.lower())
    if number and number != str(groups[0].number):
        raise InputError(f"the space group {quoted(name)} has not the number {quoted(number)}")
    return [_in_tables_order(group.xhm(), group.operations()) for group in groups]


def _groups(name: str, origin: str) -> list[gemmi.SpaceGroup]:
    """The settings that a Hermann-Mauguin symbol may mean, with the likeliest first."""
    text = re.sub(r"\((\d)\)", r"\1", name).replace("_", "")
    suffix = re.search(r"\s*:\s*([12HR])$|(?<=.)\s*([SZHR])$|\W*origin\D*([12])\W*$", text, re.I)
    if suffix:  # the ICSD writes S and Z for the two origins
        origin = suffix[suffix.lastindex or 0].upper().translate(str.maketrans("SZ", "12"))
        text = text[: suffix.start()]
    lattice, *axes = re.sub(r"^([A-Za-z])(?=\S)", r"\1 ", text).split() or [""]
    planes = [re.sub(r"^\d+/", "", axis) for axis in axes]  # a full symbol has more than these
    spellings = [axes, axes[:1] + planes[1:], planes] if len(axes) > 1 else [axes]
    spellings += [["1", "1", *axes], [*axes, "1", "1"]] * (len(axes) == 1)
    found = (gemmi.find_spacegroup_by_name(" ".join([lattice, *each])) for each in spellings)
    names = [group.hm for group in found if group]
    if not names:
        raise InputError(f"{quoted(name)} is not a known space group; list its operations")
    groups = [g for hm in names for g in gemmi.spacegroup_table() if g.hm == hm]
    chosen = [group for group in groups if group.ext == origin[:1].upper()]
    return list({group.xhm(): group for group in chosen or groups}.values())


def _by_code(number: int, code: str) -> list[gemmi.SpaceGroup]:
    """The settings that have one of the International Tables' codes, such as b2, cab or 2bca."""
    groups = [
        group
        for group in gemmi.spacegroup_table_itb()
        for axes in [group.qualifier or "abc"]
        if group.number == number and code in (axes, group.ext + axes, axes.removesuffix("1"))
    ]
    if not groups:
        raise InputError(f"the space group {number} has no setting {quoted(code)}; give its name")
    return groups


def named_order(items: Items) -> int:
    """The fewest operations that the group has which the file names, or 0 if that is not known."""
    with suppress(InputError):
        return min(len(setting.operations) for setting in _named(items))
    return 0


def _in_tables_order(name: str, operations: gemmi.GroupOps) -> Setting:
    """The order of the operations numbers the atoms, and inputs refer to those numbers. It is
    that of ASE's tables, so that ASE shows a file's atoms as they are numbered here."""
    from ase.spacegroup import Spacegroup

    matrices, group = _matrices(operations), gemmi.find_spacegroup_by_ops(operations)
    if group is None:
        return Setting(name, matrices)

    def key(rotation: Array, shift: Array) -> tuple[float, ...]:
        return (*rotation.ravel(), *np.rint(shift * gemmi.Op.DEN) % gemmi.Op.DEN)

    listed = Spacegroup(group.number, 2 if group.ext in "2R" else 1).get_symop()
    places = {key(*each): place for place, each in enumerate(listed)}
    order = [places.get(key(each[:3, :3], each[:3, 3]), len(places)) for each in matrices]
    return Setting(name, matrices[np.argsort(order, kind="stable")])


def _matrices(operations: Iterable[gemmi.Op]) -> Array:
    return np.array([each.float_seitz() for each in operations])
