"""How many orbitals `system.frozen_core` freezes on each element."""

from collections.abc import Sequence

from dmet_mpi.errors import InputError
from dmet_mpi.orbitals.core import core_orbitals
from dmet_mpi.spelling import listed, quoted
from dmet_mpi.systems.basis.default_auxiliary import Element
from dmet_mpi.systems.basis.purpose import correlates_shell
from dmet_mpi.systems.elements import NUCLEAR_CHARGE, element

Setting = bool | dict[str, int]

# The electrons of cores whose shells are all full.
CLOSED = (0, 2, 4, 10, 12, 18, 28, 30, 36, 46, 48, 54, 60, 62, 68, 78, 80, 86, 92, 100, 110)
# The p block by rows: the outermost shell (n, l) of the chemical core, and the electrons that a
# core-valence basis leaves frozen. In the other blocks, the shells that such a basis is made for
# lie outside the chemical core already.
P_BLOCK = {
    range(5, 11): (1, 0, 0),
    range(13, 19): (2, 1, 2),
    range(31, 37): (3, 1, 10),
    range(49, 55): (4, 1, 28),
    range(81, 87): (5, 1, 60),
}


def default_frozen_core(elements: Sequence[Element]) -> Setting:
    """The chemical core, less the shells that an element's basis is made to correlate."""
    table = {
        each.symbol: max(left - _replaced(each), 0)
        for each in elements
        for row, (n, momentum, left) in P_BLOCK.items()
        if NUCLEAR_CHARGE[each.symbol] in row
        and not each.pseudo
        and correlates_shell(each.symbol, each.shells, n, momentum)
    }
    if not table:
        return True
    return table if any(frozen_orbitals(table, each) for each in elements) else False


def frozen_orbitals(setting: Setting, own: Element) -> int:
    """On one atom. An element that a table does not list has its chemical core frozen."""
    charge, replaced = NUCLEAR_CHARGE[own.symbol], _replaced(own)
    table = _by_symbol(setting) if isinstance(setting, dict) else {}
    if own.symbol not in table:
        return core_orbitals(charge, replaced) if setting is not False else 0
    possible = [0, *(n - replaced for n in CLOSED if replaced < n <= charge)]
    if table[own.symbol] not in possible:
        beside = f" beside the {replaced} that its ECP replaces" if replaced else ""
        raise InputError(
            f"system.frozen_core: {table[own.symbol]} electrons are no whole shells of "
            f"{own.symbol}{beside}; give one of {listed(possible)}"
        )
    return table[own.symbol] // 2


def _by_symbol(table: dict[str, int]) -> dict[str, int]:
    found: dict[str, int] = {}
    for key, electrons in table.items():
        if not (symbol := key.strip().isalpha() and element(key)) or symbol in found:
            raise InputError(
                f"system.frozen_core: {quoted(key)} is no element's symbol, or repeats one"
            )
        found[symbol] = electrons
    return found


def _replaced(own: Element) -> int:
    return NUCLEAR_CHARGE[own.symbol] - own.electrons


def atom_cores(
    setting: Setting,
    elements: Sequence[Element],
    symbols: Sequence[str],
    ghosts: Sequence[int] = (),
) -> tuple[int, ...]:
    """The frozen orbitals of each atom. A ghost has none."""
    counts = {each.symbol: frozen_orbitals(setting, each) for each in elements}
    return tuple(0 if atom in ghosts else counts[symbol] for atom, symbol in enumerate(symbols))
