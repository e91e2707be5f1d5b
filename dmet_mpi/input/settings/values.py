"""The types of the input's keys. Each takes what people write for it, and says what it wants."""

import re
from dataclasses import dataclass
from typing import Annotated, Any, get_args

import numpy as np
from pydantic import BeforeValidator, Discriminator, Field, GetCoreSchemaHandler, Tag

from dmet_mpi.input import limits
from dmet_mpi.spelling import TYPOGRAPHY, advice, fold, match, number, quoted

_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def _number(value: Any) -> int | float:
    read = number(value) if isinstance(value, str) else value
    if isinstance(read, np.generic):
        read = read.item()
    if isinstance(read, bool) or not isinstance(read, int | float):
        raise ValueError(f"needs a number, not {quoted(value)}")
    if not abs(read) <= limits.MAGNITUDE:
        raise ValueError(
            f"needs a finite number within ±{limits.MAGNITUDE:.0e}, not {quoted(value)}"
        )
    return read


def _fraction(value: Any) -> int | float:
    """A number, or text such as "1/3"."""
    if not isinstance(value, str) or value.count("/") != 1:
        return _number(value)
    above, below = map(_number, value.split("/"))
    if not below:
        raise ValueError(f"{quoted(value)} divides by zero")
    return _number(above / below)


def _whole(value: Any) -> int:
    read = _number(value)
    if read != int(read):
        raise ValueError(f"needs a whole number, not {quoted(value)}")
    return int(read)


def _truth(value: Any) -> Any:
    if isinstance(value, str):
        return _TRUTH.get(fold(value), value)
    return bool(value) if isinstance(value, int) and value in (0, 1) else value


def _flag(value: Any) -> bool:
    if not isinstance(flag := _truth(value), bool):
        raise ValueError(f"needs true or false, not {quoted(value)}")
    return flag


def is_flag(value: Any) -> bool:
    return isinstance(_truth(value), bool)


def _complex(value: Any) -> float | str:
    """A real number, or one such as "0.1+0.2i", which stays text: TOML has no complex type."""
    if not isinstance(value, str | complex) or isinstance(value, str) and number(value) is not None:
        return float(_number(value))
    try:
        read = complex("".join(str(value).translate(TYPOGRAPHY).split()).replace("i", "j"))
    except ValueError:
        raise ValueError(f'needs a number such as 1 or "0.1+0.2i", not {quoted(value)}') from None
    return f"{_number(read.real)!r}{_number(read.imag):+}j"


def _corners(value: Any) -> Any:
    """Text such as "GXMG" or "G-X-M" is a list of names."""
    if not isinstance(value, str):
        return value
    return re.findall(r"(?i)gamma|[^\W\d]\d*'?", value)


def _text(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError(f"needs text in quotes, not {quoted(value)}")
    return value


def _flag_or_text(value: Any) -> bool | str:
    if not isinstance(read := _truth(value), bool | str):
        raise ValueError(f"needs true, false or a name, not {quoted(value)}")
    return read


def _solvent(value: Any) -> float | str:
    if isinstance(value, str) and number(value) is None:
        return _text(value)
    if (constant := float(_number(value))) < 1:
        raise ValueError(f"needs a name, or a dielectric constant from 1 up, not {quoted(value)}")
    return constant


def _index_or_text(value: Any) -> int | str:
    return _text(value) if isinstance(value, str) and number(value) is None else _whole(value)


def _axes(value: Any) -> list[Any]:
    if not 1 <= len(axes := as_list(value)) <= 3:
        raise ValueError(f"needs 1 to 3 lengths, as in [6, 6], not {quoted(value)}")
    return axes


def as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _ranges_expanded(groups: Any) -> Any:
    """Lists of indices, of which a list or an entry may be text such as "0-5, 8"."""
    if not isinstance(groups, list | tuple):
        return groups
    room = limits.LATTICE_SITES

    def expanded(entry: Any) -> list[Any]:
        nonlocal room
        if not isinstance(entry, str) or number(entry) is not None:
            return [entry]
        indices: list[int] = []
        for part in re.split(
            r"[,;\s]+", re.sub(r"\s*-\s*", "-", entry.translate(TYPOGRAPHY)).strip(", ")
        ):
            ends = re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", part)
            if not ends or not (run := range(int(ends[1]), int(ends[2] or ends[1]) + 1)):
                raise ValueError(f'{quoted(entry)} is no rising range such as "0-5" or "0-2, 7"')
            if (room := room - len(run)) < 0:
                raise ValueError(f"{quoted(entry)} has more indices than any system")
            indices += run
        return indices

    lists = ([group] if isinstance(group, str) else group for group in groups)
    return [
        [index for entry in group for index in expanded(entry)]
        if isinstance(group, list | tuple)
        else group
        for group in lists
    ]


def choose(value: Any, choices: tuple[str, ...]) -> str:
    """The choice that a value names, or a `ValueError` with advice."""
    if not isinstance(value, str):
        raise ValueError(f"needs one of {', '.join(choices)}, not {quoted(value)}")
    if (choice := match(value, choices)) is None:
        raise ValueError(f"{quoted(value)} is unknown; {advice(value, choices)}")
    return choice


@dataclass(frozen=True)
class Choice:
    """Lets a `Literal` be written in any case, with or without accents and hyphens."""

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> Any:
        validator = BeforeValidator(lambda value: choose(value, get_args(source)))
        return validator.__get_pydantic_core_schema__(source, handler)


# The value's own form picks the branch of a union, so that a fault is reported for that one alone.
ONE, MANY = Tag("<one>"), Tag("<many>")
ONE_OR_LIST = Discriminator(lambda v: MANY.tag if isinstance(v, list | tuple) else ONE.tag)
ONE_OR_TABLE = Discriminator(lambda v: MANY.tag if isinstance(v, dict) else ONE.tag)

Real = Annotated[float, BeforeValidator(_number)]
Fraction = Annotated[float, BeforeValidator(_fraction)]
Positive = Annotated[float, Field(gt=0), BeforeValidator(_number)]
NonNegative = Annotated[float, Field(ge=0), BeforeValidator(_number)]
Shrink = Annotated[float, Field(gt=0, le=1), BeforeValidator(_number)]
Growth = Annotated[float, Field(ge=1), BeforeValidator(_number)]
Number = Annotated[int | float, BeforeValidator(_fraction)]
Whole = Annotated[int, BeforeValidator(_whole)]
Index = Annotated[int, Field(ge=0), BeforeValidator(_whole)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_whole)]
Flag = Annotated[bool, BeforeValidator(_flag)]
Text = Annotated[str, BeforeValidator(_text)]
FlagOrText = Annotated[bool | str, BeforeValidator(_flag_or_text)]
Shape = Annotated[list[Count], BeforeValidator(_axes)]
_Group = Annotated[list[Index], Field(min_length=1)]
Groups = Annotated[list[_Group], Field(min_length=1), BeforeValidator(_ranges_expanded)]
Indices = Annotated[
    _Group,
    BeforeValidator(lambda v: _ranges_expanded([v if isinstance(v, list | tuple) else [v]])[0]),
]
Reals = Annotated[Annotated[Real, ONE] | Annotated[list[Real], MANY], ONE_OR_LIST]
Fractions = Annotated[list[Fraction], BeforeValidator(as_list)]
_Vector = Annotated[list[Real], Field(min_length=3, max_length=3)]
Moment = Annotated[Annotated[Real, ONE] | Annotated[_Vector, MANY], ONE_OR_LIST]
_Numbers = Annotated[list[Number], Field(min_length=1)]
ScanValue = Annotated[Annotated[Number, ONE] | Annotated[_Numbers, MANY], ONE_OR_LIST]
ByElement = Annotated[Annotated[Text, ONE] | Annotated[dict[str, Text], MANY], ONE_OR_TABLE]
FlagOrCounts = Annotated[Annotated[Flag, ONE] | Annotated[dict[str, Index], MANY], ONE_OR_TABLE]
_Row = Annotated[list[Real], Field(min_length=4, max_length=4)]
Charges = Annotated[Annotated[Text, ONE] | Annotated[list[_Row], MANY], ONE_OR_LIST]
Solvent = Annotated[float | str, BeforeValidator(_solvent)]
Labels = Annotated[
    list[Annotated[int | str, BeforeValidator(_index_or_text)]],
    Field(min_length=1),
    BeforeValidator(as_list),
]
Filling = Annotated[float, Field(gt=0), BeforeValidator(_fraction)]
_Two = Field(min_length=2, max_length=2)
_SpinRow = Annotated[list[Annotated[float | str, BeforeValidator(_complex)]], _Two]
RealOrSpinMatrix = Annotated[
    Annotated[Real, ONE] | Annotated[list[_SpinRow], _Two, MANY], ONE_OR_LIST
]
_Corner = Annotated[
    Annotated[Text, ONE] | Annotated[Fractions, MANY],
    Discriminator(lambda v: ONE.tag if isinstance(v, str) and v[:1].isalpha() else MANY.tag),
]
Route = Annotated[list[_Corner], Field(min_length=2, max_length=50), BeforeValidator(_corners)]
