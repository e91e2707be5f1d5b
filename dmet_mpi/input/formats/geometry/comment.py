"""What the free text of a comment line says: the charge, the spin, and named numbers."""

import re
from collections.abc import Sequence
from dataclasses import replace

from dmet_mpi.spelling import number, quoted
from dmet_mpi.systems.elements import NUCLEAR_CHARGE
from dmet_mpi.systems.geometry.frame import Frame, Stated

_PAIR = re.compile(
    r"""(?<!\w)(\w++)\s*+=\s*+("[^"]*+"|'[^']*+'|\[[^a-zA-Z=]*\]|\[[^\]=]*+\]|\S++)"""
)
_NUMBER = r"[+-]?(?:\d++\.?\d*+|\.\d++)(?:[eEdD][+-]?\d++)?"
_ATOMS = r"[A-Z][a-z]?\d{0,4}(?:-[A-Z][a-z]?\d{0,4}){1,3}"
_NAME = rf"{_ATOMS}|[^\W\d]\w*+(?:\([\w, -]{{1,24}}\))?"  # as in O-H, r and d(1,2)
_NAMED = re.compile(
    rf"""(?<!\w)({_NAME})\s*+=\s*+["']?((?>{_NUMBER}))(?![\d.]|[,/]\d|\s++[\d+-].*")"""
)
_WHOLE = r"(?:(?:total|net|formal|molecular|mol|tot|system)[ _-]?)?"
_CHARGE = rf"{_WHOLE}charge(?:_tot(?:al)?| ?\(e\))?|i?ch(?:r?g|arg)"
_MULTIPLICITY = rf"{_WHOLE}(?:spin[ _-]?)?(?:multiplicity|multi?p?)(?: ?\(2S ?\+ ?1\))?|2S ?\+ ?1"
_UNPAIRED = r"(?:n(?:um)?[ _]?)?unpaired(?:[ _]e(?:lectrons)?)?|ms2|(?-i:2S)"
_BOTH = re.compile(
    rf"(?:{_CHARGE})(?:[\s,/&]|and)++(?:{_MULTIPLICITY})[\s=:(]++([+-]?\d)[\s,/]++([1-9])(?![\d.])",
    re.IGNORECASE,
)
# As in [Fe(CN)6]3-, H2O+, SO4(2-) and "water +1". A basis such as 6-31+G goes on after its sign.
_ION = (
    r"(?:[]^]\d?| \d|(?<![\w-])(?-i:(?:[A-Z][a-z]?\d*+)++))[+-](?![^\s,;])"
    r"|\w\((?:[1-9]?[+-]|[+-][1-9])\)(?![^\s,;])|^[a-z]\w*+ [+-][1-4]$"
)
# Whatever else looks like a charge or a spin: a word or a letter for it beside a digit, or an
# ion's formula. By "spin" and "S", programs mean S, 2S or 2S + 1.
_HINTS = {
    key: re.compile(
        rf"(?:(?:{word})[a-z_]*+[^\d,;]{{0,8}}?|\b(?:{letter})\s*+[=:]\s*+[+-]?)"
        rf"(?:[1-9](?!\d|\.\d*[1-9]){half})|(?<![\w.=:])[+-]?[1-9][+-]? (?:{word})|{formula}",
        re.IGNORECASE,
    )
    for key, word, letter, half, formula in (
        ("charge", "ch(?:r?g|arg)|qtot|total_q", "q", "", _ION),
        (
            "spin",
            "mult(?!i[a-oq-z]|iple)|spin|unpaired",
            "ms|sz|(?-i:S|M)|uhf|nopen|(?:total_)?magmom",
            r"|\d\.50*\b",
            "(?!)",
        ),
    )
}
# Each name with its key, and what is taken from its value.
_NAMES = ((_CHARGE, "charge", 0), (_MULTIPLICITY, "spin", 1), (_UNPAIRED, "spin", 0))
_STATES = ("singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet", "octet")
_IONS = {"dianion": -2, "anion": -1, "cation": 1, "dication": 2}
_BARE = re.compile(r"(\D*[a-z][\s,:]++)?\(?([+-]?\d)[\s,]++([1-9])\)?(?(1)|(?:\s++[^\d\s.+-].*)?)")
_MOST_NAMED = 20
_OF_AN_ATOM = re.compile(
    r"(mulliken|l.wdin|hirshfeld|partial|atomic|nuclear|point)[ _-](charge|spin)", re.IGNORECASE
)
_NEXT = re.compile(
    rf"\s*+(?:$|[^\w\s]|\w++\s*+[=:]|and |{_CHARGE}|{_MULTIPLICITY}|{_UNPAIRED})", re.IGNORECASE
)


def pairs(comment: str) -> dict[str, str]:
    """The key=value pairs of extended XYZ, by their keys in lower case."""
    return {key.lower(): value.strip("\"'") for key, value in _PAIR.findall(comment)}


def parameters(comment: str) -> dict[str, float]:
    """The names that are given one number, with or without a unit after it."""
    found = _NAMED.findall(comment)[:_MOST_NAMED]
    return {name: value for name, text in found if abs(value := number(text) or 0.0) < 1e300}


def statements(comment: str) -> dict[str, Stated]:
    """The charge and the spin that a comment names, or seems to."""
    found: dict[str, Stated] = {}
    comment = _OF_AN_ATOM.sub("", comment)

    def note(key: str, value: float | None, words: str, binding: bool) -> None:
        if key not in found or binding > found[key].binding:
            found[key] = Stated(value, f"the XYZ comment says {quoted(words)}", binding)

    if both := _BOTH.search(comment):
        note("charge", int(both[1]), both[0], True)
        note("spin", int(both[2]) - 1, both[0], True)
    for name, key, offset in _NAMES:
        pattern = (
            rf"""(?<![\w+])(?:{name})["']?(\s*+[=:]\s*+|\s++(?:of |is )?)["']?([^\s,;"'|)}}]++)"""
        )
        for match in re.finditer(pattern, comment, re.IGNORECASE):
            text = re.sub(r"^(\d)([+-])$", r"\2\1", match[2].rstrip("="))
            value = _STATES.index(text.lower()) + 1.0 if text.lower() in _STATES else number(text)
            if "=" in match[1] or value is not None and value.is_integer() and abs(value) < 100:
                # Unlike a name and a number within prose, as in "charge 2 removed".
                is_set_apart = re.search("[=:]", match[1]) or _NEXT.match(comment, match.end())
                note(key, None if value is None else value - offset, match[0], bool(is_set_apart))
    for word in re.findall(r"[a-z]++", comment.lower()):
        if word in _STATES:
            note("spin", _STATES.index(word), word, False)
        elif word in _IONS:
            note("charge", _IONS[word], word, False)
    for key, hint in _HINTS.items():
        if seen := hint.search(comment):
            note(key, None, seen[0], False)
    return found


def with_bare_numbers(frames: Sequence[Frame]) -> list[Frame]:
    """A comment such as "0 3" is a charge and a multiplicity, as in the inputs of Gaussian and
    Psi4, if such a pair suits every frame. It binds only in a single frame, as it may count."""
    found = []
    for frame in frames:
        electrons = sum(NUCLEAR_CHARGE[symbol] for symbol in frame.symbols)
        bare = _BARE.fullmatch(frame.comment.strip())
        if not bare or (electrons - int(bare[2]) - int(bare[3])) % 2 == 0:
            return list(frames)
        words = f"the XYZ comment says {quoted(frame.comment)}"
        stated = {
            key: Stated(value, words, binding=len(frames) == 1 and not bare[1])
            for key, value in (("charge", int(bare[2])), ("spin", int(bare[3]) - 1))
        }
        named = {key: each for key, each in frame.stated.items() if each.binding}
        found.append(replace(frame, stated=stated | named))
    return found
