"""Markdown tables. The benchmarks' timed processes import this, so it loads no plots."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from dmet_mpi.errors import DmetError


def table(head: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [head, ["---"] * len(head), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def places(page: Path) -> list[str]:
    """The names of the generated tables that `page` shows."""
    return re.findall(r"<!-- table (\S+) -->", page.read_text(encoding="utf-8"))


def put_table(page: Path, name: str, text: str) -> None:
    """Put `text` between `<!-- table NAME -->` and the next `<!-- end -->`."""
    old = page.read_text(encoding="utf-8")
    place = re.search(rf"<!-- table {re.escape(name)} -->\n(.*?)<!-- end -->", old, re.DOTALL)
    if not place:
        raise DmetError(f"{page} has no place for the table {name!r}")
    page.write_text(f"{old[: place.start(1)]}\n{text}\n\n{old[place.end(1) :]}", encoding="utf-8")
