"""The magnetic start of a molecule or a crystal's cell, in the Lowdin orbitals of its atoms.

Free atoms are a poor guide to a transition metal or a rare earth: PySCF's nickel is d10, and
copper's odd electron is in 4s. So their moments are put into the d or f shell by Hund's rule, and
the electrons that this frees go to the open shells of the other atoms.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyscf.data import elements

from dmet_mpi.common import Array
from dmet_mpi.mean_field.hartree_fock import alternating_signs, polarized

# The angular momentum of the magnetic shell, and the element whose divalent ion leaves it empty.
SERIES = (
    (2, 20, range(21, 30)),
    (2, 38, range(39, 48)),
    (2, 70, range(72, 80)),
    (3, 56, range(58, 71)),
    (3, 88, range(90, 103)),
)
IN_USE = 0.08  # an occupation; one electron in a d shell gives each spin orbital 0.1
NO_MOMENT = 1e-4


def magnetic_start(
    atoms: Any, sites: Array, guess: Array, hcore: Array, spin: int, moments: Sequence[float] | None
) -> Array:
    """`guess`, one spin's density of the `Mole` of these `atoms`, for two spins. `spin` is
    N_alpha - N_beta. Without `moments`, the d and f shells of neighbours are opposed."""
    shells, ionic = _magnetic_shells(atoms, sites, guess, hcore)
    if moments is None and shells:
        moments = _default_moments(atoms, ionic, spin).tolist()
    if moments is None:
        return polarized(guess, sites, hcore, (spin, 0))
    others = np.where(ionic == 0, moments, 0.0)
    density = polarized(guess, sites, hcore, (0, 0), others.tolist())
    for atom, shell in shells.items():
        size, held = shell.shape[1], shell.T @ guess @ shell
        moment = min(abs(moments[atom]), size)
        majority = np.clip(np.trace(held) + moment / 2, moment, size)
        counts = [majority, majority - moment][:: 1 if moments[atom] >= 0 else -1]
        density += [shell @ (count / size * np.eye(size) - held) @ shell.T for count in counts]
    freed = np.trace(guess) - np.trace(density.mean(axis=0))
    room = _room(guess, sites, np.flatnonzero((ionic == 0) & (others == 0)))
    density += room * np.clip(freed / (np.trace(room) or 1.0), 0, 1)
    return density[::-1] if _is_turned(moments, spin) else density


def count_metals(numbers: Sequence[int]) -> int:
    """How many of these atomic numbers have a magnetic shell."""
    return sum(number in series for *_, series in SERIES for number in numbers)


def lost_moments(asked: Sequence[float] | None, found: Array, spin: int) -> tuple[str, ...]:
    """A warning if the mean field's moments, atom by atom, are not those of the start."""
    signs = np.sign(asked or ()) * (-1 if _is_turned(asked or (), spin) else 1)
    lost = [str(a) for a, sign in enumerate(signs) if sign and sign * found[a] < NO_MOMENT]
    return (
        (
            "the mean field has lost the moments that it started from, or reversed them "
            f"(atoms {', '.join(lost)})",
        )
        if lost
        else ()
    )


def _is_turned(moments: Sequence[float], spin: int) -> bool:
    """Whether the start takes the opposite of these moments, to go with the net spin."""
    return bool(np.sum(moments).round(6) * spin < 0)


def _magnetic_shells(
    atoms: Any, sites: Array, guess: Array, hcore: Array
) -> tuple[dict[int, Array], Array]:
    """The outermost d or f orbitals of the atoms that have such a shell, and for every atom the
    moment of its divalent ion, or 0."""
    angular = np.repeat([atoms.bas_angular(k) for k in range(atoms.nbas)], np.diff(atoms.ao_loc))
    shells, ionic = {}, np.zeros(atoms.natm)
    for atom in range(atoms.natm):
        charge = elements.charge(atoms.atom_pure_symbol(atom))
        for momentum, empty, _ in (series for series in SERIES if charge in series[2]):
            space = np.eye(len(sites))[:, (sites == atom) & (angular == momentum)]
            size = 2 * momentum + 1
            if space.size:
                filling, orbitals = np.linalg.eigh(space.T @ guess @ space)
                used = space @ orbitals[:, -size * max(round(np.sum(filling > IN_USE) / size), 1) :]
                shells[atom] = used @ np.linalg.eigh(used.T @ hcore @ used)[1][:, -size:]
                ionic[atom] = max(size - abs(charge - empty - size), 1)
    return shells, ionic


def _default_moments(atoms: Any, ionic: Array, spin: int) -> Array:
    """Opposed or parallel, whichever comes closer to the cell's spin."""
    magnetic, opposed = np.flatnonzero(ionic), ionic.copy()
    points = atoms.atom_coords()[magnetic]
    opposed[magnetic] *= alternating_signs(
        np.exp(-np.linalg.norm(points - points[:, None], axis=2))
    )
    return min(opposed, ionic, key=lambda each: abs(abs(each.sum()) - abs(spin)))


def _room(guess: Array, sites: Array, atoms: Array) -> Array:
    """What would fill the open shells of these atoms."""
    room = np.zeros_like(guess)
    for atom in atoms:
        block = np.ix_(sites == atom, sites == atom)
        filling, orbitals = np.linalg.eigh(guess[block])
        room[block] = (orbitals * (1 - filling).clip(0) * (filling > IN_USE)) @ orbitals.T
    return room
