"""The atoms of a CIF file's conventional cell, checked against what the file says of them."""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import replace

import gemmi
import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.input import limits
from dmet_mpi.input.formats.geometry.cif_items import Items, measured, parse_blocks
from dmet_mpi.input.formats.geometry.frame import check_count
from dmet_mpi.spelling import listed, quoted
from dmet_mpi.systems.elements import composition, formula_of, readings_of
from dmet_mpi.systems.geometry.frame import Frame, Stated
from dmet_mpi.systems.geometry.space_groups import (
    ORDERED,
    Setting,
    Site,
    groups_by_code,
    groups_named,
    in_tables_order,
    listed_setting,
    orbits_of,
)

MAGNETIC = "_space_group_symop_magn_operation_xyz"
_LISTS = (
    MAGNETIC,
    "_space_group_symop_operation_xyz",
    "_symmetry_equiv_pos_as_xyz",
)


def parse_cif(text: str) -> Frame:
    blocks = [b for b in parse_blocks(text) if any("_atom_site_" in tag for tag in b.columns)]
    if len(blocks) != 1:
        raise InputError(f"has {len(blocks)} structures with _atom_site rows; it needs one")
    items, doubts = blocks[0], list[str]()
    cell = _cell(items)
    sites = _sites(items, cell, doubts)
    orbits = _chosen(items, sites, cell, doubts)
    symbols = tuple(site.symbol for site, orbit in zip(sites, orbits, strict=True) for _ in orbit)
    frame = Frame(symbols, np.vstack(orbits) @ cell, unit="angstrom", cell=cell, doubts=(*doubts,))
    if repeated := [site.label for site, new in zip(sites, orbits, strict=True) if not len(new)]:
        warning = f"the CIF file's rows {listed(repeated)} repeat atoms, and are left out"
        frame = replace(frame, warnings=(warning,))
    if items.column(MAGNETIC) or any("_atom_site_moment" in tag for tag in items.columns):
        frame = replace(frame, stated={"spin": Stated(None, "the CIF file has moments", False)})
    return frame


def _cell(items: Items) -> Array:
    from ase.geometry import cellpar_to_cell

    tags = [f"_cell_length_{x}" for x in "abc"]
    tags += [f"_cell_angle_{x}" for x in ("alpha", "beta", "gamma")]
    values = np.array([measured(items.value(tag) or "90" * ("angle" in tag), tag) for tag in tags])
    cosines = np.cos(np.radians(values[3:]))
    is_sized = ((values > 0) & (values < [limits.MAGNITUDE] * 3 + [180] * 3)).all()
    if not is_sized or 1 - cosines @ cosines + 2 * cosines.prod() < 1e-9:
        raise InputError("its _cell_length and _cell_angle values describe no cell")
    return cellpar_to_cell(values)


def _sites(items: Items, cell: Array, doubts: list[str]) -> list[Site]:
    kind = "cartn" if items.column("_atom_site_cartn_x") else "fract"
    kind = "fract" if items.column("_atom_site_fract_x") else kind
    names = ["label", "type_symbol", "occupancy", "calc_flag", "symmetry_multiplicity"]
    names += ["site_symmetry_multiplicity", *(f"{kind}_{x}" for x in "xyz")]
    columns = [items.column(f"_atom_site_{name}") for name in names]
    check_count(count := max(map(len, columns)), "the _atom_site loop")
    if any(len(column) not in (0, count) for column in columns):
        raise InputError("its _atom_site tags must stand in one loop")
    sites, present, guessed = [], set(_formula(items)), []
    for row in zip(*(column or [""] * count for column in columns), strict=True):
        label, symbol, share, flag, multiplicity, newer, *coordinates = row
        if flag.lower() == "dum":
            continue
        label = label or symbol
        what = f"of the site {quoted(label)}"
        if share and abs(measured(share, f"the occupancy {what}") - 1) > 0.01:
            raise InputError(f"the site {quoted(label)} is only partly occupied; {ORDERED}")
        position = np.array([measured(x, f"a coordinate {what}") for x in coordinates])
        if not (np.abs(position) < limits.MAGNITUDE).all():
            raise InputError(f"the coordinates {what} are not finite")
        readings = readings_of(symbol or label, is_label=not symbol)
        if not readings:
            raise InputError(
                f"the label {quoted(symbol or label)} names no element; give one in "
                "_atom_site_type_symbol"
            )
        readings = [each for each in readings if each in present] or readings
        if len(readings) > 1:
            guessed.append(f"{label} as {readings[0]}")
        position = position if kind == "fract" else position @ np.linalg.inv(cell)
        sites.append(Site(label, readings[0], position, newer or multiplicity))
    check_count(len(sites), "the _atom_site loop")
    # Among carbons and hydrogens, CA1 may be a carbon. In a salt, NA1 is sodium.
    if guessed and {"C", "H"} & {site.symbol for site in sites}:
        doubts.append(
            f"the CIF file's labels are ambiguous, and are read so: {listed(guessed)}; name the "
            "elements in a column _atom_site_type_symbol"
        )
    return sites


def _formula(items: Items) -> dict[str, float]:
    """The file's own, or nothing if it has none that can be read."""
    text = re.sub(r"[()]", " ", items.value("_chemical_formula_sum") or "")
    return composition(text.title() if " " in text else text)


def _chosen(items: Items, sites: list[Site], cell: Array, doubts: list[str]) -> list[Array]:
    """The atoms in the setting that agrees with the file's formula and multiplicities."""
    tried, refusal = [], None
    for setting in settings_of(items, cell):
        try:
            orbits, count = [], 0
            for orbit in orbits_of(sites, setting, cell):
                orbits.append(orbit)
                check_count(count := count + len(orbit), "the space group")
            tried.append((setting, orbits, _contradiction(items, sites, setting, orbits)))
        except InputError as error:
            refusal = refusal or error
    if refusal and not tried:
        raise refusal
    agreeing = [each for each in tried if not each[2]]
    setting, orbits, contradiction = (agreeing or tried)[0]
    if contradiction:
        doubts.append(f"in the CIF file, {contradiction}; correct its atoms or its operations")
    elif len(agreeing) > 1:
        doubts.append(
            f"the CIF file does not say which origin its space group has, and is read in "
            f"{setting.name}; end the name with :1 or :2"
        )
    elif not (setting.name or _formula(items)) and len(setting.operations) < named_order(items):
        doubts.append("the CIF file lists fewer operations than its space group has; list them all")
    return orbits


def _contradiction(items: Items, sites: list[Site], setting: Setting, orbits: list[Array]) -> str:
    counts = Counter[str]()
    for site, orbit in zip(sites, orbits, strict=True):
        counts[site.symbol] += len(orbit)
        # Older programs give the order of the site's own symmetry under this tag, or 1.
        allowed = 1, len(orbit), len(setting.operations) // max(len(orbit), 1)
        if site.multiplicity.isdecimal() and len(orbit) and int(site.multiplicity) not in allowed:
            return (
                f"the site {quoted(site.label)} has {len(orbit)} atoms, but its multiplicity is "
                f"given as {site.multiplicity}"
            )
    formula, units = _formula(items), items.value("_cell_formula_units_z") or ""
    if not sum(formula.values()):
        return ""
    # Some programs give Z beside the formula of the whole cell.
    factors = (int(units), 1) if units.isdecimal() else (counts.total() / sum(formula.values()),)
    for factor in factors:
        if all(abs(factor * formula.get(s, 0) - counts[s]) < 0.2 for s in {*counts, *formula}):
            return ""
    stated = quoted(items.value("_chemical_formula_sum")) + f" with Z = {units}" * bool(units)
    return f"the cell holds {formula_of(counts.elements())}, but its formula is given as {stated}"


def settings_of(items: Items, cell: Array) -> list[Setting]:
    """One setting, or both origins if the file does not say which it means."""
    if triplets := items.column(*_LISTS):
        centrings = items.column("_space_group_symop_magn_centering_xyz") or ["x,y,z"]
        return [listed_setting(triplets, centrings)]
    found = [setting for setting in _named(items) if setting.suits(cell)]
    if not found:
        raise InputError(
            "the cell's lengths and angles do not suit the space group; name its setting, as in "
            "'P 1 1 21/a' or 'R -3 m :R', or list its operations"
        )
    stem = found[0].name.partition(":")[0]
    return [setting for setting in found if setting.name.partition(":")[0] == stem]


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
        return [in_tables_order(hall, operations)]
    if any("magn_n" in tag or "_ssg_" in tag for tag in items.columns):
        raise InputError("names a magnetic or modulated space group without listing its operations")
    origin = items.value("_space_group_it_coordinate_system_code", "_symmetry_space_group_setting")
    number = number and number.lstrip("0")
    groups = groups_named(name or number or "P 1", origin or "")
    if not name and origin and origin.upper() not in ("1", "2", "H", "R"):
        groups = groups_by_code(groups[0].number, origin.lower())
    if number and number != str(groups[0].number):
        raise InputError(f"the space group {quoted(name)} has not the number {quoted(number)}")
    return [in_tables_order(group.xhm(), group.operations()) for group in groups]


def named_order(items: Items) -> int:
    """The fewest operations that the group has which the file names, or 0 if that is not known."""
    with suppress(InputError):
        return min(len(setting.operations) for setting in _named(items))
    return 0
