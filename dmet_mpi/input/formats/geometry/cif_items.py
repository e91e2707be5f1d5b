"""The tags and values of a CIF file, which gemmi parses."""

import re
from dataclasses import dataclass

import gemmi

from dmet_mpi.errors import InputError
from dmet_mpi.input.findings import quoted
from dmet_mpi.input.spelling import number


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
    try:
        return list(map(_items, gemmi.cif.read_string(text)))
    except (RuntimeError, ValueError) as error:
        where = re.sub(r"^\w+:(\d+)(?::\d+)?(?:\(\d+\))?", r"line \1", str(error))
        raise InputError(f"is not valid CIF: {where}") from None


def _items(block: gemmi.cif.Block) -> Items:
    tags = [tag for item in block if item.loop for tag in item.loop.tags]
    tags += [item.pair[0] for item in block if item.pair]  # type: ignore[index]
    return Items(
        {
            tag.lower().replace(".", "_"): [
                gemmi.cif.as_string(value).strip() for value in block.find_values(tag)
            ]
            for tag in tags
        }
    )
