"""A basis that is written `cbs(a, b)`: two sets of one family, and their cardinal numbers."""

import re
from dataclasses import dataclass
from typing import Self

from dmet_mpi.errors import InputError
from dmet_mpi.spelling import fold, quoted

Basis = str | dict[str, str]  # as the input gives it: one name, or a table by element

_CBS = re.compile(r"\s*cbs\s*\((.*)\)\s*", re.IGNORECASE | re.DOTALL)
_DUNNING = re.compile(r"(.*ccpw?c?v)\(?([dtq56])(\+d)?\)?(z.*)")
_KARLSRUHE = re.compile(r"((?:ma)?def2)(s|tz|qz)vpp?(d?)")
_CARDINALS = {"s": 2, "d": 2, "t": 3, "q": 4, "5": 5, "6": 6}


@dataclass(frozen=True)
class BasisLimit:
    small: Basis
    large: Basis
    cardinals: tuple[int, int]

    @classmethod
    def of(cls, basis: Basis) -> Self | None:
        """None for a plain basis. In a table, the plain entries are the same in both sets."""
        table = basis if isinstance(basis, dict) else {"default": basis}
        pairs = {key: _pair(name) for key, name in table.items() if _CBS.fullmatch(name)}
        if not pairs:
            return None
        cardinals = {(small[0], large[0]) for small, large in pairs.values()}
        if len(cardinals) > 1:
            raise InputError("every cbs(...) in the table needs the same two cardinal numbers")
        small, large = (table | {key: pair[k][1] for key, pair in pairs.items()} for k in (0, 1))
        if isinstance(basis, str):
            return cls(small["default"], large["default"], cardinals.pop())
        return cls(small, large, cardinals.pop())

    @property
    def weight(self) -> float:
        """w in E = E_large + w (E_large - E_small), for an error of X^-3 (Helgaker et al.)."""
        small, large = self.cardinals
        return small**3 / (large**3 - small**3)


def _pair(written: str) -> list[tuple[int, str]]:
    """The cardinal numbers and the names, the smaller first."""
    names = [name.strip() for name in _CBS.sub(r"\1", written).split(",")]
    found = [_DUNNING.fullmatch(fold(name)) or _KARLSRUHE.fullmatch(fold(name)) for name in names]
    members = [each for each in found if each]
    families = {(each[1], *each.groups()[2:]) for each in members}
    cardinals = [_CARDINALS[each[2][0]] for each in members]
    if len(names) != 2 or len(families) != 1 or len(set(cardinals)) != 2:
        raise InputError(
            f"{quoted(written)} needs two sizes of one family of cc-pVXZ or def2 sets, as in "
            '"cbs(cc-pvtz,cc-pvqz)"'
        )
    return sorted(zip(cardinals, names, strict=True))
