"""Protein Data Bank files."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from pyscf.data.nist import BOHR

from dmet_mpi.errors import InputError
from dmet_mpi.input.formats.geometry.frame import Columns, frame_of
from dmet_mpi.spelling import quoted
from dmet_mpi.systems.elements import element
from dmet_mpi.systems.geometry.frame import Frame, Row, Stated
from dmet_mpi.systems.geometry.plausibility import better_as, unsaturated

_WATERS = ("HOH", "WAT", "SOL", "DOD")
_TEXT = ("REMARK", "TITLE", "HEADER", "COMPND")


def parse_pdb(text: str) -> Iterator[Frame]:
    """One frame for each model. A unit cell is not used."""
    models: list[list[Row]] = [[]]
    for at, line in enumerate(text.split("\n"), 1):
        if line.startswith(("ATOM", "HETATM")):
            models[-1].append((f"line {at}", line.ljust(80)))
        elif re.match(r".{0,12}(?:ATOM|HETATM) *\d", line, re.IGNORECASE) and not line.startswith(
            _TEXT
        ):
            raise InputError(f"line {at}: ATOM or HETATM must stand in capitals at its very start")
        elif line.startswith(("END", "MODEL")):
            models.append([])
    if not any(models):
        raise InputError("has no ATOM or HETATM lines, as a PDB file needs")
    return (_model(rows) for rows in models if rows)


def _model(rows: list[Row]) -> Frame:
    kept, warnings = _first_locations(rows), []
    if len(kept) < len(rows):
        warnings.append(
            "of the PDB file's alternate locations, only each part's first is used: "
            f"{len(kept)} of {len(rows)} lines"
        )
    rows = kept
    atoms = [
        (where, f"{_label(where, line)} {line[30:38]} {line[38:46]} {line[46:54]}")
        for where, line in rows
    ]
    frame = frame_of(atoms, Columns())
    doubts = _shifted_names(rows, frame)
    if "H" in frame.symbols:
        if _has_united_atoms(rows, frame):
            doubts.append("some atoms of the PDB file lack their hydrogens; add the hydrogens")
    elif unsaturated(frame.symbols, frame.coordinates / BOHR).any():
        doubts.append("the PDB file has no hydrogens, and its atoms lack bonds; add the hydrogens")
    elif {"C", "N", "O"} & set(frame.symbols):
        warnings.append("the PDB file has no hydrogens, and none are added")
    ions = [re.fullmatch(r"(\d)([+-])|([+-]\d)", line[78:80]) for _, line in rows]
    charge = sum(int(ion[3] or ion[2] + ion[1]) for ion in ions if ion)
    stated = {"charge": Stated(charge, f"the PDB file's charges sum to {charge}")} if charge else {}
    return replace(
        frame, unit="angstrom", stated=stated, warnings=tuple(warnings), doubts=tuple(doubts)
    )


def _has_united_atoms(rows: list[Row], frame: Frame) -> bool:
    """Whether a water is one atom, or several carbons lack bonds. An ion or a radical has a single
    one that does, and a triple bond passes for little more than two."""
    lacks = unsaturated(frame.symbols, frame.coordinates / BOHR, lacking=1.4)
    waters = Counter(line[21:27] for _, line in rows if line[17:20] in _WATERS)
    return sum(lacks[np.equal(frame.symbols, "C")].tolist()) > 1 or 1 in waters.values()


def _first_locations(rows: list[Row]) -> list[Row]:
    """Each disordered part has letters of its own, as A and B for one and C and D for another.

    A letter leads in a residue if it is the first of two that give the same atom there. In a
    residue without such a pair, only the letters count that lead elsewhere, and the file's first.
    """
    letters = defaultdict[tuple[str, str], set[str]](set)  # by residue and name
    for _, line in rows:
        letters[line[21:27], line[12:16]].add(line[16])
    rivals = [(residue, sorted(each)) for (residue, _), each in letters.items() if len(each) > 1]
    following = {(residue, letter) for residue, each in rivals for letter in each[1:]}
    leading = {(residue, each[0]) for residue, each in rivals} - following
    first = min({line[16] for _, line in rows} - {" "}, default=" ")
    usual = {first} | {each[0] for _, each in rivals} - {letter for _, letter in following}

    def is_used(place: tuple[str, str]) -> bool:
        return place[1] == " " or place in leading or (place[1] in usual and place not in following)

    return [row for row in rows if is_used((row[1][21:27], row[1][16]))]


def _label(where: str, line: str) -> str:
    """The element's own columns, or else the first two of the name: " CA " is carbon, "CA  "
    calcium, " Cl " chlorine, and a name of four characters such as HE21 is hydrogen."""
    name = line[12:16]
    from_name = "H" if re.fullmatch(r"H\w\w\S", name) else re.sub("[^A-Za-z]", "", name[:2])
    spelled = name[1:3] if re.match(r"[ \d][A-Z][a-z]", name) else ""
    for label in (line[76:78].strip().capitalize(), spelled, from_name, from_name[:1]):
        if label.isalpha() and element(label):
            return label
    raise InputError(f"{where}: {quoted(name)} names no element; give it in columns 77 and 78")


def _shifted_names(rows: list[Row], frame: Frame) -> list[str]:
    """Some programs begin every name in column 14, and their " BR1" is no boron."""
    others = {
        atom: other
        for atom, (_, line) in enumerate(rows)
        if not element(line[76:78])
        and re.match(r"[ \d][A-Z]{2}", line[12:15])
        and (other := element(line[13:15]))
    }
    return [
        f"{rows[atom][0]}: by its columns, the name is {frame.symbols[atom]}, but it lies like "
        f"{others[atom]}; give the element in columns 77 and 78"
        for atom in better_as(others, frame.symbols, frame.coordinates / BOHR)
    ]
