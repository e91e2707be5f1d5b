"""Words and numbers as people type them, and as messages show them."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache

MAGNITUDE = 10**9  # of any number: a key, a coordinate or an integral
_LONGEST_WORD = 80
_NUMBER = re.compile(r"[+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[ed][+-]?[0-9]++)?", re.IGNORECASE)

# What word processors and web pages put in place of plain characters. A transliterating library
# would not do: it drops what it does not know, such as the minus sign of a PDF's Symbol font.
TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u00a0\u2002\u2003\u2007\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u2010\u2011\u2012\u2013\u2212", "-")
    | dict.fromkeys("\u201c\u201d\u201e", '"')
    | dict.fromkeys("\u2018\u2019", "'")
    | dict.fromkeys("\u200b\ufeff\x1a", "")
)
_LISTED = 8
_QUOTED = 70


@lru_cache(maxsize=4096)
def fold(word: str) -> str:
    """What is left of a word without its case, accents, hyphens, underscores and blanks."""
    letters = unicodedata.normalize("NFKD", word.translate(TYPOGRAPHY)).casefold()
    folded = re.sub(r"[\s_\u0300-\u036f-]", "", letters)
    return folded.replace("isation", "ization").replace("loewdin", "lowdin")


def match(word: str, choices: Iterable[str]) -> str | None:
    """The choice that `word` is a way of writing."""
    folded = fold(word)
    return next((choice for choice in choices if fold(choice) == folded), None)


def nearest(word: str, choices: Iterable[str], cutoff: float = 0.6) -> str | None:
    """The choice that `word` may be a misspelling of."""
    by_fold = {fold(choice): choice for choice in choices}
    close = difflib.get_close_matches(fold(word[:_LONGEST_WORD]), by_fold, n=1, cutoff=cutoff)
    return by_fold[close[0]] if close else None


def advice(word: str, choices: Iterable[str]) -> str:
    """The end of a message on an unknown word."""
    choices = list(choices)
    close = nearest(word, choices)
    return f"did you mean {close}?" if close else f"use one of {', '.join(choices)}"


def number(text: str) -> float | None:
    """A decimal number, also with Fortran's D exponent; None for anything else."""
    text = text.translate(TYPOGRAPHY).strip()
    return float(text.lower().replace("d", "e")) if _NUMBER.fullmatch(text) else None


def listed(items: Sequence[object]) -> str:
    """The first of many items, for a sentence."""
    text = ", ".join(str(item) for item in items[:_LISTED])
    return text if len(items) <= _LISTED else f"{text} and {len(items) - _LISTED} more"


def quoted(value: object) -> str:
    """A user's value for a message: short, on one line, free of control characters."""
    if isinstance(value, bool):
        return str(value).lower()
    try:
        text = repr(value)
    except ValueError:  # Python does not print integers of thousands of digits
        return "a huge number"
    return text if len(text) <= _QUOTED else f"{text[:_QUOTED]}..."


def is_moderate(value: float | None) -> bool:
    """Whether `number` has found one, within the limit."""
    return value is not None and abs(value) <= MAGNITUDE
