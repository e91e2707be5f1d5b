"""The valence shells of free atoms, the empty ones too, with the shapes that ANO-RCC gives them."""

from bisect import bisect_left
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.data.elements import CONFIGURATION
from pyscf.gto.ecp import core_configuration
from pyscf.lib.parameters import ANGULAR, REAL_SPHERIC

from dmet_mpi.common import Array

NOBLE_GASES = (2, 10, 18, 36, 54, 86, 118)
LAST_ANO = 96  # curium

Shell = tuple[int, str]  # one function of a shell: its atom, and a name such as "4px"


def period(symbol: str) -> int:
    return 1 + bisect_left(NOBLE_GASES, gto.charge(symbol))


def empty_shells(mol: Any, atom: int, occupied: Sequence[str]) -> list[str]:
    """The names of the valence functions that are not among the `occupied` ones, as far as the
    atom's basis has room for them. In period n they are ns and np, and from group 3 on (n-1)d."""
    symbol = mol.atom_pure_symbol(atom)
    charge, n = gto.charge(symbol), period(symbol)
    if n == 1 or charge > LAST_ANO:
        return []
    has_d = n > 3 and NOBLE_GASES[n - 2] + 2 < charge <= NOBLE_GASES[n - 1] - 8
    own = mol._bas[mol._bas[:, gto.ATOM_OF] == atom]
    replaced, names = core_configuration(mol.atom_nelec_core(atom), symbol), []
    for level, momentum in [(n, 0), (n, 1)] + [(n - 1, 2)] * has_d:
        room = own[own[:, gto.ANG_OF] == momentum, gto.NCTR_OF].sum() + replaced[momentum]
        if room >= level - momentum:
            names += [f"{level}{ANGULAR[momentum]}{m}" for m in REAL_SPHERIC[momentum]]
    return [name for name in names if name not in occupied]


def shell_functions(mol: Any, shells: Sequence[Shell]) -> tuple[gto.Mole, list[int]]:
    """A molecule without nuclei that has these functions, and their places in its basis."""
    atoms, basis, places, size = [], {}, [], 0
    labels: dict[tuple[str, str], str] = {}
    starts: dict[tuple[int, str], int] = {}
    for atom, name in shells:
        symbol, (level, momentum) = mol.atom_pure_symbol(atom), _quantum_numbers(name)
        if (atom, name[:2]) not in starts:
            label = labels.setdefault((symbol, name[:2]), f"X{len(labels)}")
            basis[label] = [_radial_shape(symbol, level, momentum)]
            atoms.append((label, mol.atom_coord(atom)))
            starts[atom, name[:2]], size = size, size + 2 * momentum + 1
        places.append(starts[atom, name[:2]] + REAL_SPHERIC[momentum].index(name[2:]))
    return gto.M(atom=atoms, basis=basis, unit="bohr", verbose=0, parse_arg=False), places


def shell_overlaps(mol: Any, rows: Sequence[Shell], columns: Sequence[Shell]) -> Array:
    if not (rows and columns):
        return np.zeros((len(rows), len(columns)))
    (left, i), (right, j) = shell_functions(mol, rows), shell_functions(mol, columns)
    return gto.intor_cross("int1e_ovlp", left, right)[np.ix_(i, j)]


def free_electrons(symbol: str, name: str) -> float:
    """The electrons in one function of the spherical, neutral atom. The groups of boron and carbon
    bond with theirs spread evenly over s and p."""
    (level, momentum), electrons = _quantum_numbers(name), CONFIGURATION[gto.charge(symbol)]
    if electrons[1] % 6 in (1, 2) and level == period(symbol):
        return (2 + electrons[1] % 6) / 4
    mean = electrons[momentum] / (2 * momentum + 1)
    return float(np.clip(mean - 2 * (level - momentum - 1), 0, 2))


def _quantum_numbers(name: str) -> tuple[int, int]:
    return int(name[0]), ANGULAR.index(name[1])


@cache
def _radial_shape(symbol: str, level: int, momentum: int) -> list[Any]:
    """In PySCF's nested lists. ANO-RCC orders the functions of each momentum by their level."""
    table = gto.basis.load("ano", gto.elements.ELEMENTS[min(gto.charge(symbol), LAST_ANO)])
    rows = next(shell[1:] for shell in table if shell[0] == momentum)
    return [momentum, *([row[0], row[level - momentum]] for row in rows)]
