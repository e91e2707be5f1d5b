"""XYZ and extended XYZ files, and ORCA's, which have a line with > between their frames."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from dmet_mpi.errors import InputError
from dmet_mpi.input.formats.geometry.comment import pairs, parameters, statements
from dmet_mpi.input.formats.geometry.frame import Columns, check_count, frame_of, words_of
from dmet_mpi.spelling import number, quoted
from dmet_mpi.systems.elements import element
from dmet_mpi.systems.geometry.frame import Frame, Row, Stated

_PROPERTY = re.compile(r"(?<![^:])([^:]++):[SRIL]:([0-9]{1,3})(?::|$)", re.IGNORECASE)
_COUNT = re.compile(r"([0-9]{1,18})(?:\s++atoms?)?[\s,;]*+(?:[#!].*)?", re.IGNORECASE)
_LONGEST_COMMENT = 100_000
# ASE's columns whose sums are the charge and the spin.
_SUMMED = {
    "charge": ("initial_charges", "charges", "charge"),
    "spin": ("initial_magmoms", "magmoms"),
}
_WHOLE = 0.02  # rounded partial charges and moments sum to a whole number this closely

Places = dict[tuple[str, int], int]  # the first column of each property, by its name and width


def parse_xyz(text: str) -> Iterator[Frame]:
    """Of molecules."""
    for frame in parse_frames(text):
        # By the format's rule a cell is periodic unless pbc says otherwise.
        info = pairs(frame.comment)
        if re.search("[tT1]", info.get("pbc", "T" if "lattice" in info else "F")):
            raise InputError(
                'its comment line describes a periodic cell; set kind = "crystal", or for a '
                'molecule in a box, write pbc="F F F"'
            )
        yield frame


def parse_frames(text: str) -> Iterator[Frame]:
    lines = [line.strip() for line in text.split("\n")]
    at = _next_text(lines, 0)
    if at == len(lines):
        raise InputError("is empty; an XYZ file has the number of atoms, a comment, then the atoms")
    if not _COUNT.fullmatch(lines[at]):
        yield _uncounted(lines, at)
        return
    while (at := _next_text(lines, at)) < len(lines):
        frame, at = _counted(lines, at)
        yield frame


def _next_text(lines: Sequence[str], at: int) -> int:
    while at < len(lines) and (lines[at] in ("", ">") or lines[at].startswith("#")):
        at += 1
    return at


def _counted(lines: Sequence[str], start: int) -> tuple[Frame, int]:
    """The frame that begins at a line, and the index of the line after it."""
    where = f"line {start + 1}"
    if not (header := _COUNT.fullmatch(lines[start])):
        raise InputError(
            f"{where}: needs the number of atoms, not {quoted(lines[start])}; "
            "is the count above too small?"
        )
    check_count(count := int(header[1]), where)
    rows: list[Row] = []
    at = start + 2
    while len(rows) < count:
        if (at := _next_text(lines, at)) >= len(lines) or _COUNT.fullmatch(lines[at]):
            raise InputError(
                f"{where}: announces {count} atoms, but {len(rows)} follow the comment line; "
                "correct the count, or add the comment line if it is missing"
            )
        rows.append((f"line {at + 1}", lines[at].partition("#")[0]))
        at += 1
    return _frame(rows, (f"line {start + 2}", lines[start + 1])), at


def _uncounted(lines: Sequence[str], start: int) -> Frame:
    """A file that begins with its first atom, or with a comment."""
    words = words_of(lines[start])
    numbers = sum(number(word) is not None for word in words[1:])
    is_atom = (
        numbers >= 3
        and "=" not in lines[start]
        or (numbers and words[0].isalpha() and element(words[0]))
    )
    comment = " ".join(line.lstrip("# ") for line in lines[: start + (not is_atom)] if line)
    places = [at for at in range(start + (not is_atom), len(lines)) if lines[at].partition("#")[0]]
    if not places:
        raise InputError(f"line {start + 1}: needs the number of atoms, not {quoted(lines[start])}")
    check_count(len(places), "the file")
    steps = np.diff(places).tolist()
    usual = min(steps, default=1)
    for at, step in zip(places[1:], steps, strict=True):
        if step > usual and not any(lines[at - step + 1 : at]):
            raise InputError(
                f"line {at + 1}: follows a gap, so it may begin another frame; remove the gap, or "
                "begin each frame with its number of atoms and a comment line"
            )
    rows = [(f"line {at + 1}", lines[at].partition("#")[0]) for at in places]
    return _frame(rows, (f"line {start + 1}", comment))


def _frame(rows: Sequence[Row], comment_line: Row) -> Frame:
    where, comment = comment_line[0], comment_line[1][:_LONGEST_COMMENT]
    info = pairs(comment)
    columns, places = _columns(info, where)
    frame = frame_of(rows, columns)
    free_text = comment.replace(info.get("properties", "\n"), "")
    stated = statements(free_text)
    for key, summed in _sums(rows, places).items():
        if key not in stated or not stated[key].binding:
            stated[key] = summed
    return replace(frame, comment=comment, stated=stated, parameters=parameters(free_text))


def _columns(info: dict[str, str], where: str) -> tuple[Columns, Places]:
    if "properties" not in info:
        return Columns(total=None), {}
    places, total = {}, 0
    for name, width in _PROPERTY.findall(info["properties"]):
        places[name.lower(), int(width)] = total
        total += int(width)
    species = places.get(("species", 1), places.get(("z", 1)))
    position = places.get(("pos", 3), places.get(("positions", 3)))
    if species is None or position is None or _PROPERTY.sub("", info["properties"]):
        raise InputError(
            f"{where}: Properties must be name:type:width triples, "
            "with pos:R:3 and with species:S:1 or Z:I:1"
        )
    return Columns(species, position, total), places


def _sums(rows: Sequence[Row], places: Places) -> dict[str, Stated]:
    """The charge and the spin that the atoms' own add up to."""
    found = {}
    for key, names in _SUMMED.items():
        for name, width in ((n, w) for n in names[::-1] for w in (3, 1) if (n, w) in places):
            own = slice(places[name, width], places[name, width] + width)
            values = np.array([list(map(number, words_of(text)[own])) for _, text in rows], float)
            total = float(values.sum() if key == "charge" else np.linalg.norm(values.sum(axis=0)))
            words = f"the atoms' {name} in the XYZ file sum to {round(total, 3) + 0.0:g}"
            if not abs(total - np.round(total)) < _WHOLE:
                found[key] = Stated(None if abs(total) >= 0.5 else 0, words, False)
            elif key == "spin" and not round(total) and np.abs(values).max() > 0.5:
                words += ', but are opposed, as only mean_field.method = "uhf" can keep them'
                found[key] = Stated(None, words, False)
            elif values.any():
                found[key] = Stated(round(total), words)
    return found


def with_cell(frame: Frame) -> Frame:
    """A plain XYZ frame has none."""
    if "lattice" not in (info := pairs(frame.comment)):
        return frame
    cell = np.array(list(map(number, re.findall(r"[^\s,\[\]]+", info["lattice"]))), dtype=float)
    if cell.shape != (9,) or not np.isfinite(cell).all():
        raise InputError("Lattice= needs nine numbers in every frame")
    if re.search("[fF0]", info.get("pbc", "")):
        warning = "the file's cell is not periodic along every axis; it is taken as a box that is"
        frame = replace(frame, warnings=(warning,))
    return replace(frame, cell=cell.reshape(3, 3))
