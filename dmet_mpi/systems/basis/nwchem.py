"""Basis sets and ECPs from a file in NWChem's format. Nothing in it is evaluated.

PySCF's reader evaluates a file's text. That of basis_set_exchange refuses ordinary files, such as
one without a BASIS line, and takes one that is cut short.
"""

from dataclasses import dataclass, field
from typing import Any

from dmet_mpi.errors import InputError
from dmet_mpi.spelling import number, quoted
from dmet_mpi.systems.elements import NUCLEAR_CHARGE, element

MOMENTA = "spdfghiklm"
LARGEST = 1e20  # of a number; published exponents reach 1e13
ECP_POWERS = 7  # PySCF takes r^0 to r^6


@dataclass
class BasisFile:
    """By element, in PySCF's nested lists."""

    name: str
    shells: dict[str, list[Any]] = field(default_factory=dict)
    ecps: dict[str, list[Any]] = field(default_factory=dict)
    cartesian: bool = False


@dataclass
class _Block:
    """A line that names an element and a shell, with the rows of numbers beneath it."""

    where: str
    symbol: str
    kind: str
    is_ecp: bool
    rows: list[list[float]] = field(default_factory=list)


def parse_basis(text: str, name: str) -> BasisFile:
    found = BasisFile(name)
    for block in _blocks(text, found):
        if not block.rows:
            raise InputError(f"{block.where}: no exponents follow; is the file cut short?")
        (_add_ecp if block.is_ecp else _add_shell)(found, block)
    if not found.shells and not found.ecps:
        raise InputError("has no shells, each of which begins with a line such as 'H S'")
    for shells in found.shells.values():
        shells.sort(key=lambda shell: shell[0])  # as PySCF orders those of its own library
    return found


def _blocks(text: str, found: BasisFile) -> list[_Block]:
    blocks: list[_Block] = []
    is_ecp, last, opened, bases = False, None, None, 0
    for at, line in enumerate(text.split("\n"), 1):
        words, where = line.partition("#")[0].lower().split(), f"line {at} ({quoted(line.strip())})"
        if not words:
            continue
        values = [value for value in map(number, words) if value is not None]
        if words[0] in ("basis", "ecp", "end"):
            is_ecp, last, opened = words[0] == "ecp", None, None if words[0] == "end" else where
            found.cartesian |= "cartesian" in words
            if (bases := bases + (words[0] == "basis")) > 1:
                raise InputError(f"{where}: begins a second basis; keep one in a file")
        elif last and len(values) == len(words) and max(map(abs, values)) <= LARGEST:
            if (
                len(values) < 2
                or values[is_ecp] <= 0
                or len(values) != len([*last.rows, values][0])
            ):
                raise InputError(
                    f"{where}: needs a positive exponent and as many coefficients as the rows above"
                )
            last.rows.append(values)
        elif (symbol := element(words[0])) and words[0].isalpha() and len(words) == 2:
            blocks.append(last := _Block(where, symbol, words[1], is_ecp))
        elif symbol and words[1:2] == ["nelec"] and len(words) == 3:
            if not values or values[0] not in range(NUCLEAR_CHARGE[symbol] + 1):
                raise InputError(f"{where}: needs the number of core electrons")
            found.ecps[symbol], is_ecp, last = [int(values[0]), []], True, None
        else:
            raise InputError(
                f"{where}: is neither an element with a shell, as in 'H S', nor a row of plain "
                "numbers; only NWChem's format is read"
            )
    if opened:
        raise InputError(f"{opened}: has no END; is the file cut short?")
    return blocks


def _add_shell(found: BasisFile, block: _Block) -> None:
    rows = block.rows
    # L stands for SP, unless it follows K, as in the largest sets.
    has_k = any(shell[0] == MOMENTA.index("k") for shell in found.shells.get(block.symbol, ()))
    if block.kind in ("sp", "l") and len(rows[0]) == 3 and not has_k:
        shells = [[l, *([row[0], row[1 + l]] for row in rows)] for l in (0, 1)]  # noqa: E741
    elif len(block.kind) == 1 and block.kind in (MOMENTA if has_k else MOMENTA[:-2]):
        shells = [[MOMENTA.index(block.kind), *rows]]
    else:
        raise InputError(f"{block.where}: is no shell from S to K, nor SP with two coefficients")
    if not all(any(column) for column in zip(*rows, strict=True)):
        raise InputError(f"{block.where}: has a contraction whose coefficients are all zero")
    found.shells.setdefault(block.symbol, []).extend(shells)


def _add_ecp(found: BasisFile, block: _Block) -> None:
    if block.symbol not in found.ecps or block.kind not in ("ul", *MOMENTA):
        raise InputError(
            f"{block.where}: an ECP begins with 'nelec', and has the parts ul, S, P..."
        )
    terms: list[list[list[float]]] = [[] for _ in range(ECP_POWERS)]
    for row in block.rows:
        if len(row) != 3 or row[0] not in range(ECP_POWERS):
            raise InputError(f"{block.where}: needs rows of a power, an exponent and a coefficient")
        terms[int(row[0])] += [row[1:]] if row[2] else []
    found.ecps[block.symbol][1].append([MOMENTA.find(block.kind), terms])
