"""What the free text of a comment line says: the charge, the spin, and named numbers."""

import re

from dmet_mpi.input.findings import quoted
from dmet_mpi.input.formats.geometry.frame import Stated
from dmet_mpi.input.spelling import number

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
# Whatever else looks like a charge or a spin: a word for it beside a digit, or an ion's formula.
_HINTS = {
    key: re.compile(
        rf"(?:(?:{word})[a-z_]*+|\b(?:{letter})\s*+=)[^\d,;]{{0,8}}?[1-9](?!\d|\.\d*[1-9])"
        rf"|(?<![\w.=:])[+-]?[1-9][+-]? (?:{word})|{formula}",
        re.IGNORECASE,
    )
    for key, word, letter, formula in (
        ("charge", "ch(?:r?g|arg)|qtot|total_q", "(?!)", r"(?:[]^]\d?| \d)[+-](?!\S)"),
        ("spin", "mult(?!i[a-oq-z])|spin|unpaired", "ms|sz|m", "(?!)"),
    )
}
# Each name with its key, what is taken from its value, and whether it has only that meaning.
_NAMES = (
    (_CHARGE, "charge", 0, True),
    (_MULTIPLICITY, "spin", 1, True),
    (_UNPAIRED, "spin", 0, True),
    (r"q", "charge", 0, False),
    (r"uhf|nopen|(?:total_)?magmom", "spin", 0, False),
    (r"spin|s|m", "spin", None, False),  # programs mean S, 2S or 2S + 1
)
_STATES = ("singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet", "octet")
_IONS = {"dianion": -2, "anion": -1, "cation": 1, "dication": 2}
_BARE = re.compile(r"(\D*[a-z][\s,:]++)?\(?([+-]?\d)[\s,]++([1-9])\)?(?(1)|(?:\s++[^\d\s.+-].*)?)")
_MOST_NAMED = 20
_OF_AN_ATOM = re.compile(
    r"(mulliken|l.wdin|hirshfeld|partial|atomic|nuclear|point)[ _-]$", re.IGNORECASE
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


def _is_set_apart(match: re.Match[str]) -> bool:
    """Unlike a name and a number within prose, as in "charge 2 removed"."""
    if _OF_AN_ATOM.search(match.string[max(match.start() - 12, 0) : match.start()]):
        return False
    return "=" in match[1] or ":" in match[1] or bool(_NEXT.match(match.string, match.end()))


def statements(comment: str, electrons: int, is_alone: bool) -> dict[str, Stated]:
    """For a molecule that has so many `electrons` when it is neutral. Two bare numbers may count
    frames, so they bind only in a frame that `is_alone` in its file."""
    found: dict[str, Stated] = {}

    def note(key: str, value: float | None, words: str, binding: bool) -> None:
        if key not in found or binding > found[key].binding:
            found[key] = Stated(value, f"the XYZ comment says {quoted(words)}", binding)

    if both := _BOTH.search(comment):
        note("charge", int(both[1]), both[0], True)
        note("spin", int(both[2]) - 1, both[0], True)
    for name, key, offset, plain in _NAMES:
        pattern = (
            rf"""(?<![\w+])(?:{name})["']?(\s*+[=:]\s*+|\s++(?:of |is )?)["']?([^\s,;"'|)}}]++)"""
        )
        for match in re.finditer(pattern, comment, re.IGNORECASE):
            text, assigned = re.sub(r"^(\d)([+-])$", r"\2\1", match[2].rstrip("=")), "=" in match[1]
            value = _STATES.index(text.lower()) + 1.0 if text.lower() in _STATES else number(text)
            whole = value is not None and value.is_integer() and abs(value) < 100
            if offset is None:
                if value and (match[0][:4].lower() == "spin" or assigned and match[0][0] in "SM"):
                    note(key, None, match[0], False)
            elif whole or (plain and assigned):
                note(
                    key,
                    None if value is None else value - offset,
                    match[0],
                    plain and _is_set_apart(match),
                )
    if bare := _BARE.fullmatch(comment.strip()):  # as in the inputs of Gaussian and Psi4
        charge, spin = int(bare[2]), int(bare[3]) - 1
        if (electrons - charge - spin) % 2 == 0 and (is_alone or not bare[1]):
            note("charge", charge, comment, is_alone and not bare[1])
            note("spin", spin, comment, is_alone and not bare[1])
    for word in re.findall(r"[a-z]++", comment.lower()):
        if word in _STATES:
            note("spin", _STATES.index(word), word, False)
        elif word in _IONS:
            note("charge", _IONS[word], word, False)
    for key, hint in _HINTS.items():
        if seen := hint.search(comment):
            note(key, None, seen[0], False)
    return found
