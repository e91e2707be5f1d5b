"""The atoms of a CIF file's conventional cell, checked against what the file says of them."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
from ase.geometry import cellpar_to_cell

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.input import limits
from dmet_mpi.input.elements import element, formula_of
from dmet_mpi.input.findings import listed, quoted
from dmet_mpi.input.formats.geometry.cif_items import Items, measured, parse_blocks
from dmet_mpi.input.formats.geometry.frame import Frame, check_count
from dmet_mpi.input.formats.geometry.space_groups import MAGNETIC, Setting, named_order, settings_of

SAME_PLACE = 0.3  # angstrom; no two atoms are so close, but .33 misses a third by about that
ROUNDED = 5e-4  # a fractional coordinate that misses its special value by more is put on it
_ORDERED = "give an ordered structure"


@dataclass(frozen=True)
class _Site:
    label: str
    symbol: str
    position: Array  # fractional
    multiplicity: str


def parse_cif(text: str) -> Frame:
    blocks = [b for b in parse_blocks(text) if any("_atom_site_" in tag for tag in b.columns)]
    if len(blocks) != 1:
        raise InputError(f"has {len(blocks)} structures with _atom_site rows; it needs one")
    items, warnings = blocks[0], list[str]()
    cell = _cell(items)
    sites = _sites(items, cell, warnings)
    setting, orbits = _chosen(items, sites, cell, warnings)
    if repeated := [site.label for site, new in zip(sites, orbits, strict=True) if not len(new)]:
        warnings.append(f"the CIF file's rows {listed(repeated)} repeat atoms, and are left out")
    if items.column(MAGNETIC) or any("_atom_site_moment" in tag for tag in items.columns):
        warnings.append("the CIF file's moments are not used; set mean_field.moments")
    if not setting.name and (count := len(setting.operations)) < (order := named_order(items)):
        warnings.append(f"the CIF file lists {count} operations, but its space group has {order}")
    symbols = tuple(site.symbol for site, orbit in zip(sites, orbits, strict=True) for _ in orbit)
    return Frame(
        symbols, np.vstack(orbits) @ cell, unit="angstrom", warnings=tuple(warnings), cell=cell
    )


def _cell(items: Items) -> Array:
    tags = [f"_cell_length_{x}" for x in "abc"]
    tags += [f"_cell_angle_{x}" for x in ("alpha", "beta", "gamma")]
    values = np.array([measured(items.value(tag) or "90" * ("angle" in tag), tag) for tag in tags])
    cosines = np.cos(np.radians(values[3:]))
    is_sized = ((values > 0) & (values < [limits.MAGNITUDE] * 3 + [180] * 3)).all()
    if not is_sized or 1 - cosines @ cosines + 2 * cosines.prod() < 1e-9:
        raise InputError("its _cell_length and _cell_angle values describe no cell")
    return cellpar_to_cell(values)


def _sites(items: Items, cell: Array, warnings: list[str]) -> list[_Site]:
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
            raise InputError(f"the site {quoted(label)} is only partly occupied; {_ORDERED}")
        position = np.array([measured(x, f"a coordinate {what}") for x in coordinates])
        if not (np.abs(position) < limits.MAGNITUDE).all():
            raise InputError(f"the coordinates {what} are not finite")
        readings = _readings(symbol or label, is_label=not symbol)
        readings = [each for each in readings if each in present] or readings
        if len(readings) > 1 or not symbol and not present and _is_suffixed(label):
            guessed.append(f"{label} as {readings[0]}")
        position = position if kind == "fract" else position @ np.linalg.inv(cell)
        sites.append(_Site(label, readings[0], position, newer or multiplicity))
    check_count(len(sites), "the _atom_site loop")
    if guessed:
        warnings.append(
            f"the CIF file's labels are read so: {listed(guessed)}; "
            "name the elements in a column _atom_site_type_symbol"
        )
    return sites


def _letters(label: str) -> str:
    return re.split("[^A-Za-z]", label, maxsplit=1)[0]


def _is_suffixed(label: str) -> bool:
    return not element(_letters(label))


def _readings(name: str, is_label: bool) -> list[str]:
    """The elements that a name may mean. The label CA1 may be calcium or a carbon, and OW1 is an
    oxygen; but Wa1 is water as often as tungsten."""
    letters = _letters(name)
    found = [element(letters)]
    if is_label and letters[1:2].isupper() and letters[0] in "CHNOPS":
        found.append(letters[0])
    elif is_label and letters[2:].isupper() and letters[:2].istitle():
        found.append(element(letters[:2]))
    if not any(found):
        raise InputError(
            f"the label {quoted(name)} names no element; give one in _atom_site_type_symbol"
        )
    return [each for each in found if each]


def _formula(items: Items) -> dict[str, float]:
    """The file's own, or nothing if it has none that can be read."""
    counts: dict[str, float] = {}
    text = re.sub(r"[()]", " ", items.value("_chemical_formula_sum") or "")
    pattern = r"([A-Za-z]{1,2})(\d*\.?\d+)?" if " " in text else r"([A-Z][a-z]?)(\d*\.?\d+)?"
    for letters, count in re.findall(pattern, text):
        if not (symbol := element(letters)):
            return {}
        counts[symbol] = counts.get(symbol, 0) + float(count or 1)
    return {} if re.sub(pattern, "", text).strip() else counts


def _chosen(
    items: Items, sites: list[_Site], cell: Array, warnings: list[str]
) -> tuple[Setting, list[Array]]:
    """The setting that agrees with the file's formula and multiplicities, and its atoms."""
    tried, refusal = [], None
    for setting in settings_of(items, cell):
        try:
            orbits = _orbits(sites, setting, cell)
            tried.append((setting, orbits, _contradiction(items, sites, setting, orbits)))
        except InputError as error:
            refusal = refusal or error
    if refusal and not tried:
        raise refusal
    agreeing = [each for each in tried if not each[2]]
    setting, orbits, contradiction = (agreeing or tried)[0]
    # X-rays often leave the hydrogens unplaced, which says nothing against the setting.
    lacks_hydrogen = "H" in _formula(items).keys() - {site.symbol for site in sites}
    if contradiction and len(setting.operations) > 1 and setting.name and not lacks_hydrogen:
        raise InputError(f"in the space group {setting.name}, {contradiction}; list its operations")
    if contradiction:
        warnings.append(f"in the CIF file, {contradiction}")
    if len(agreeing) > 1:
        warnings.append(
            f"the CIF file does not say which origin its space group has, and {setting.name} is "
            "used; end the name with :1 or :2, or list the operations"
        )
    return setting, orbits


def _orbits(sites: list[_Site], setting: Setting, cell: Array) -> list[Array]:
    """The fractional positions of each site's atoms; none if an earlier row has given them."""

    def near(points: Array, point: Array) -> tuple[Array, Array]:
        offsets = points - point - np.rint(points - point)
        return np.flatnonzero(np.linalg.norm(offsets @ cell, axis=1) < SAME_PLACE), offsets

    orbits, placed, owners = [], np.empty((0, 3)), list[_Site]()
    for site in sites:
        fixed, offsets = near(setting.images(site.position), site.position)
        is_rounded = np.abs(offsets[fixed]).max() > ROUNDED
        images = setting.images(site.position + is_rounded * offsets[fixed].mean(axis=0))
        others = [owners[atom] for atom in near(placed, site.position)[0]]
        if others and others[0].symbol != site.symbol:
            raise InputError(
                f"{quoted(others[0].label)} and {quoted(site.label)} share a site; {_ORDERED}"
            )
        first = sorted({near(images, image)[0][0] for image in images}) * (not others)
        orbits.append(images[first].round(14) % 1)
        placed, owners = np.vstack([placed, orbits[-1]]), owners + [site] * len(first)
        check_count(len(placed), "the space group")
    return orbits


def _contradiction(items: Items, sites: list[_Site], setting: Setting, orbits: list[Array]) -> str:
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
