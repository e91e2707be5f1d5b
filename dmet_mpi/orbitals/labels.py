"""The names of an atom's valence orbitals, such as 3dxy."""

from collections import Counter
from typing import Any

from pyscf.gto.ecp import core_configuration
from pyscf.lib.parameters import ANGULAR, REAL_SPHERIC


def shell_labels(minimal: list[Any], symbol: str, replaced: int, frozen: int) -> list[str]:
    """One for each function of a `minimal` basis in PySCF's nested lists, in PySCF's order, without
    the `frozen` innermost ones. `replaced` are the electrons of the ECP or the pseudopotential."""
    below, functions = Counter(dict(enumerate(core_configuration(replaced, symbol)))), []
    for momentum, *rows in sorted(minimal, key=lambda shell: shell[0]):
        for _ in rows[-1][1:]:
            below[momentum] += 1
            functions += [(below[momentum] + momentum, momentum, m) for m in REAL_SPHERIC[momentum]]
    core = sorted(functions)[:frozen]
    return [f"{n}{ANGULAR[k]}{m}" for n, k, m in functions if (n, k, m) not in core]
