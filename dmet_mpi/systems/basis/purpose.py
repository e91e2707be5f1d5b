"""What an element's basis is made for, judged by what its functions can do in the free atom.

Each test needs only one-electron integrals, in the functions of one angular momentum.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf import gto, scf
from pyscf.x2c import sfx2c1e

from dmet_mpi.common import Array
from dmet_mpi.integrals.fitting_error import FreeAtom, levels
from dmet_mpi.systems.basis.library import Shells, count_functions, shipped_basis
from dmet_mpi.systems.elements import NUCLEAR_CHARGE

# Parts of the exact lowest level. Even STO-2G has 0.95 of a bare nucleus's, and a valence basis at
# most 0.92. With its own ECP a basis has at least 0.69, and with a smaller core about a half.
HOLDS_CORE, SUITS_ECP = 0.94, 0.6
COMPLETE = [(0, 16, 0.02, 2.2)]  # even-tempered s functions, enough for any ECP's lowest level
# Radii over that of a core shell. The functions that core-valence sets add for it have up to 2.1,
# and the tightest of valence sets mostly 3 to 4.
NEAR_CORE = 2.3


def lacks_core(symbol: str, shells: Shells) -> bool:
    """Whether the basis cannot hold a 1s orbital, with relativity or without."""
    charge = NUCLEAR_CHARGE[symbol]
    bound = -HOLDS_CORE * charge**2 / 2
    return charge > 2 and all(_lowest(symbol, shells, each) > bound for each in (_plain, _x2c))


def suits_ecp(symbol: str, shells: Shells, ecp: Any) -> bool:
    """False for a basis that is made for a much larger core, and lacks the ECP's inner shells."""
    exact = _lowest(symbol, gto.expand_etbs(COMPLETE), _plain, ecp)
    return _lowest(symbol, shells, _plain, ecp) < SUITS_ECP * exact


def is_contracted(shells: Shells) -> bool:
    return count_functions(gto.uncontract(shells)) > count_functions(shells)


def relativistic_bias(symbol: str, shells: Shells) -> float:
    """What the contraction costs the two 1s electrons without relativity, less what it costs them
    with X2C, in hartree. It is positive for a relativistic contraction, and grows about as Z^5."""
    plain, x2c = (
        _lowest(symbol, shells, each) - _lowest(symbol, gto.uncontract(shells), each)
        for each in (_plain, _x2c)
    )
    is_poor_for_both = min(plain, x2c) > max(plain, x2c) / 2  # as STO-2G is
    return 0.0 if is_poor_for_both else 2 * (plain - x2c)


def correlates_shell(symbol: str, shells: Shells, n: int, momentum: int) -> bool:
    """Whether a p-block element's basis is made to correlate its core shell (n, momentum).

    Large valence sets have tight functions too, but not at their highest angular momenta. A
    core-valence set adds primitives there that are as near to the nucleus as the shell, and others
    of the shell's own angular momentum (Peterson and Dunning, JCP 117, 10548).
    """
    highest = max(shell[0] for shell in shells)
    added, least = highest - (n == 1), min(n, 3)  # `least` is what double zeta has for this shell
    below, top = (len(_columns(shells, each)) for each in (highest - 1, highest))
    # Valence sets may have tight functions of the least momentum, for polarisation or a d shell.
    # There, a core-valence set is known by its shape, as 5s4p2d for sulfur or 6s5p3d1f for bromine.
    has_shape = below - top == 2 and (n < 3 or top == 1)
    if added < least or added == least and not has_shape:
        return False
    atom = FreeAtom(symbol, _of_momentum(shipped_basis("anorcc", symbol), momentum)).mole
    squared = atom.intor("int1e_r2").diagonal()[(n - momentum - 1) * (2 * momentum + 1)]
    tightest = max(_least_squared_radius(shells, each) for each in (added, momentum))
    return bool(tightest < NEAR_CORE**2 * squared)


def _of_momentum(shells: Shells, momentum: int) -> Shells:
    return [shell for shell in shells if shell[0] == momentum]


def _columns(shells: Shells, momentum: int) -> list[Array]:
    """The exponents of each function of this angular momentum."""
    tables = (
        np.array([row for row in shell if np.ndim(row)]) for shell in _of_momentum(shells, momentum)
    )
    return [table[column != 0, 0] for table in tables for column in table.T[1:]]


def _least_squared_radius(shells: Shells, momentum: int) -> float:
    """<r^2> of the tightest function that is a single primitive."""
    exponents = [each[0] for each in _columns(shells, momentum) if len(each) == 1]
    return (2 * momentum + 3) / (4 * max(exponents)) if exponents else np.inf


def _lowest(
    symbol: str, shells: Shells, hcore: Callable[[gto.Mole], Array], ecp: Any = None
) -> float:
    """The lowest s level of one electron."""
    if not (own := _of_momentum(shells, 0)):
        return 0.0
    mole = FreeAtom(symbol, own, ecp).mole
    return float(levels(mole, hcore(mole))[0][0])


def _plain(mole: gto.Mole) -> Array:
    return scf.hf.get_hcore(mole)


def _x2c(mole: gto.Mole) -> Array:
    return sfx2c1e.SpinFreeX2CHelper(mole).get_hcore()
