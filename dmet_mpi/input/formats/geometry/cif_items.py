"""The tags and values of a CIF file, which gemmi parses."""

import re
from dataclasses import dataclass

import gemmi

from dmet_mpi.errors import InputError
from dmet_mpi.spelling import number, quoted

_LOOSE = re.compile(r"^([ \t]*+(?:data_|_\S++[ \t]++))(.*)", re.MULTILINE | re.IGNORECASE)
_ONE_VALUE = re.compile(r"""(?:|(['"])(?:(?!\1\s).)*?\1|[^\s'"]\S*+)\s*+(?:#.*)?""")
_STRUCTURAL = re.compile(r"_(cell.(length|angle)|atom_site|symmetry|space_group)", re.IGNORECASE)


@dataclass(frozen=True)
class Items:
    """One block. Its tags are in small letters, and have an underscore for any dot."""

    columns: dict[str, list[str]]  # an unknown value, ? or ., is empty

    def column(self, *tags: str) -> list[str]:
        """That of the first of these tags which has any value."""
        return next((found for tag in tags if any(found := self.columns.get(tag, []))), [])

    def value(self, *tags: str) -> str | None:
        return next(iter(self.column(*tags)), None)


def measured(text: str | None, what: str) -> float:
    """A number, less its uncertainty in brackets."""
    if (value := number(re.sub(r"\(\d+\)$", "", text or ""))) is None:
        raise InputError(f"{what} is {quoted(text) if text else 'missing'}; it needs a number")
    return value


def parse_blocks(text: str) -> list[Items]:
    # Magnetic files have lists such as [0 0 1/2], and any file may have accents in its names.
    text = re.sub(r"(?<=\s)\[[^]\[\n]*+\](?=\s)", "list", re.sub(r"[^\t\n -~]", "~", text))
    parts = re.split(r"^;", text, flags=re.MULTILINE)  # every second one is a field of text
    parts[::2] = (_LOOSE.sub(_quoted_anew, part) for part in parts[::2])
    try:
        return list(map(_items, gemmi.cif.read_string(";".join(parts), check_level=0)))
    except (RuntimeError, ValueError) as error:
        where = re.sub(r"^\w+:(\d+)(?::\d+)?(?:\(\d+\))?", r"line \1", str(error))
        raise InputError(f"is not valid CIF: {where}") from None


def _quoted_anew(line: re.Match[str]) -> str:
    """People leave the quotes off a name of several words, or put blanks into that of a block."""
    start, rest = line[1], line[2].rstrip()
    if start.lower().endswith("data_"):
        return start + "block"
    if _ONE_VALUE.fullmatch(rest) or re.search(r"(^|\s)_\w", rest):
        return line[0]
    return start + '"{}"'.format(rest.strip("'\"").replace('"', "'"))


def _items(block: gemmi.cif.Block) -> Items:
    columns: dict[str, list[str]] = {}
    for item in block:
        tags, values = (item.loop.tags, item.loop.values) if item.loop else ([], [])
        if item.pair:
            tags, values = [item.pair[0]], [item.pair[1]]  # type: ignore[index]
        for place, tag in enumerate(tags):
            column = [gemmi.cif.as_string(value).strip() for value in values[place :: len(tags)]]
            is_other = columns.setdefault(tag.lower().replace(".", "_"), column) != column
            if is_other and _STRUCTURAL.match(tag):
                raise InputError(f"gives {tag} twice, with different values")
    return Items(columns)
