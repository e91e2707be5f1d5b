"""The operations of a space group, from a list or a name, and the atoms that they make."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import gemmi
import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.spelling import quoted

_MOST = 10_000  # operations; a space group has up to 192, and a magnetic supercell more
_STRAIN = 0.01  # by which an operation may change the cell's metric
SAME_PLACE = 0.3  # angstrom; no two atoms are so close, but .33 misses a third by about that
ROUNDED = 5e-4  # a fractional coordinate that misses its special value by more is put on it
ORDERED = "give an ordered structure"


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


def listed_setting(triplets: Sequence[str], centrings: Sequence[str]) -> Setting:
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


def groups_named(name: str, origin: str) -> list[gemmi.SpaceGroup]:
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


def groups_by_code(number: int, code: str) -> list[gemmi.SpaceGroup]:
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


def in_tables_order(name: str, operations: gemmi.GroupOps) -> Setting:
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


@dataclass(frozen=True)
class Site:
    label: str
    symbol: str
    position: Array  # fractional
    multiplicity: str


def orbits_of(sites: list[Site], setting: Setting, cell: Array) -> Iterator[Array]:
    """The fractional positions of each site's atoms; none if an earlier row has given them."""

    def near(points: Array, point: Array) -> tuple[Array, Array]:
        offsets = points - point - np.rint(points - point)
        return np.flatnonzero(np.linalg.norm(offsets @ cell, axis=1) < SAME_PLACE), offsets

    placed, owners = np.empty((0, 3)), list[Site]()
    for site in sites:
        fixed, offsets = near(setting.images(site.position), site.position)
        is_rounded = np.abs(offsets[fixed]).max() > ROUNDED
        images = setting.images(site.position + is_rounded * offsets[fixed].mean(axis=0))
        others = [owners[atom] for atom in near(placed, site.position)[0]]
        if others and others[0].symbol != site.symbol:
            raise InputError(
                f"{quoted(others[0].label)} and {quoted(site.label)} share a site; {ORDERED}"
            )
        first = sorted({near(images, image)[0][0] for image in images}) * (not others)
        orbit = images[first].round(14) % 1
        placed, owners = np.vstack([placed, orbit]), owners + [site] * len(first)
        yield orbit
