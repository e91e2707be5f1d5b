"""From a TOML file or a Python mapping to plain tables, and `--set` on top of them."""

import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dmet_mpi.errors import InputError
from dmet_mpi.input import limits
from dmet_mpi.input.settings.schema import TABLES, WAYS
from dmet_mpi.input.text import open_text
from dmet_mpi.spelling import fold, match, quoted

Tables = dict[str, Any]

_TOO_DEEP = f"lists or tables are nested more than {limits.NESTING} deep"
# The TOML parser's work grows with the square of the number of parts of a dotted key.
_LONG_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){32}""")
_HINTS = {
    r"[\xa0\u2000-\u203a\u2212]": "type plain quotes, blanks and minus signs in a text editor",
    r"=\s*+(True|TRUE|False|FALSE)\b": "write true and false in small letters",
    r"=\s*+[-+]?\d++,\d": "write a decimal point, and a list in brackets",
    r"[=\[,]\s*+[-+]?(?:\.\d|\d++\.(?!\d))": "a number needs a digit on each side of its point",
    r'"[^"]*\\': "write a path with / or in 'single quotes'",
    r"[=\[]\s*+(?!true|false)\d*+-?\d*+[+*]*+[A-Za-z].*[^\]]$|=\s*+\[\s*+[A-Za-z]": (
        'text needs quotes, as in method = "fci"'
    ),
    r"^\s*+[A-Za-z]{1,2}\s++[-+.\d]": 'several lines of atoms go between """ and """',
    r"^[^=\[]*$": "each line is [table], key = value or a # comment",
}


def read_file(path: Path) -> Tables:
    with open_text(path, limits.INPUT_BYTES) as stream:
        text = stream.read(limits.INPUT_BYTES)
    if not text.strip():
        raise InputError(
            f"{path} is empty; an input needs the table [system], and [fragments] or dmet.accuracy"
        )
    try:
        return plain(_parse(text))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}{_context(error, text)}") from None


def plain(tables: Mapping[Any, Any]) -> Tables:
    """A copy made of what TOML has. A key whose value is None counts as absent."""
    budget = iter(range(limits.INPUT_BYTES // 2))
    return _plain(tables, 0, budget)


def apply_override(tables: Tables, override: str) -> tuple[str, ...]:
    """Carry out one `KEY=VALUE`, and return the parts of its key unless that was removed."""
    key, _, text = str(override).partition("=")
    parts = tuple(part.strip() for part in key.split("."))
    if not (text.strip() and all(parts) and len(parts) <= 3):
        raise InputError(f"--set {quoted(override)}: write TABLE.KEY=VALUE, as in system.U=4")
    value = _override_value(text.strip())
    if len(parts) == 1 and match(key, ["system", *TABLES]) is None:
        raise InputError(f"--set {quoted(override)}: name the table too, as in system.U=4")
    assign(tables, parts, value)
    return () if value is None else parts


def assign(tables: Tables, parts: tuple[str, ...], value: Any) -> None:
    """Set a key, however the tables spell it; None removes it. Inner tables are not changed in
    place, so a shallow copy of `tables` is enough to keep the original."""
    if len(parts) > 1 and value is not None:
        for rival in _rivals(parts[0], parts[1]):
            assign(tables, (parts[0], rival), None)
    _assign(tables, parts, value, 0)


def _assign(table: Tables, parts: tuple[str, ...], value: Any, depth: int) -> None:
    name = match(parts[0], table) or parts[0]
    if len(parts) > 1:
        inner = table.get(name)
        if inner is None and value is None:
            return
        if depth == 1 and isinstance(inner, str):  # one basis for all elements, then an exception
            inner = {"default": inner}
        table[name] = dict(inner) if isinstance(inner, dict) else {}
        _assign(table[name], parts[1:], value, depth + 1)
    elif value is None:
        table.pop(name, None)
    else:
        table[name] = value


def _rivals(table: str, key: str) -> list[str]:
    ways = WAYS.get(fold(table), ())
    others = [way for way in ways if match(key, way) is None]
    return [rival for way in others for rival in way] if len(others) < len(ways) else []


def _override_value(text: str) -> Any:
    """A TOML value. Shells eat quotes, so whatever is not one is text, also inside a list."""
    if text.lower() == "null":
        return None
    try:
        if list(parsed := _parse(f"value = {text}")) == ["value"]:
            return plain(parsed)["value"]
    except InputError as error:
        raise InputError(f"--set {quoted(text)}: {error}") from None
    except tomllib.TOMLDecodeError:
        pass
    if re.fullmatch(r"\[[^\[\]]*\]", text):
        return [item.strip(" '\"") for item in text[1:-1].split(",")]
    return text


def _parse(text: str) -> Tables:
    if _LONG_KEY.search(text):
        raise InputError(_TOO_DEEP)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        raise
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except ValueError:
        raise InputError("a number has thousands of digits") from None


def _context(error: tomllib.TOMLDecodeError, text: str) -> str:
    """The line that the parser stopped at, and the likely cure."""
    if not (position := re.search(r"\(at line (\d+), column \d+\)$", str(error))):
        return "; a quote or bracket may be left open"
    line = text.split("\n")[int(position[1]) - 1].strip(" \t")[:200]
    if str(error).startswith("Cannot"):
        return f": {quoted(line)}; give each table and key once"
    code = line.partition("#")[0].rstrip(" \t")
    hint = next((hint for pattern, hint in _HINTS.items() if re.search(pattern, code)), None)
    return f": {quoted(line)}" + (f"; {hint}" if hint else "")


def _plain(value: Any, depth: int, budget: Iterator[int]) -> Any:
    if depth > limits.NESTING:
        raise InputError(_TOO_DEEP)
    size = value.size if isinstance(value, np.ndarray) else 1
    if next(budget, None) is None or size > limits.INPUT_BYTES:
        raise InputError("the input holds millions of values, more than any calculation needs")
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {
            str(key): _plain(item, depth + 1, budget)
            for key, item in value.items()
            if item is not None
        }
    if isinstance(value, list | tuple | range):
        return [_plain(item, depth + 1, budget) for item in value]
    return os.fsdecode(value) if isinstance(value, os.PathLike) else value
