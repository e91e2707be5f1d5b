"""The tables of an input from ASE's atoms: their geometry, charge, spin and magnetic order."""

from typing import Any

import numpy as np
from ase import Atoms

from dmet_mpi.errors import InputError
from dmet_mpi.spelling import quoted
from dmet_mpi.systems.molecule.moments import along_their_axis

FROM_THE_ATOMS = ("kind", "atoms", "geometry", "unit", "cell", "fractional", "scale")
# What `atoms.info` may hold, with the key that it gives and what is taken off its value.
STATED = {
    **dict.fromkeys(("charge", "total_charge", "net_charge"), ("charge", 0)),
    **dict.fromkeys(("multiplicity", "mult", "spin_multiplicity"), ("spin", 1)),
    "uhf": ("spin", 0),  # the unpaired electrons, as xtb has them
    "spin": ("spin", 1),  # the multiplicity, as ASE's learnt potentials have it
}


def stated_in(atoms: Atoms) -> dict[str, Any]:
    """The entries of `atoms.info` on the charge and the spin."""
    return {
        name.lower(): np.asarray(value).tolist()
        for name, value in atoms.info.items()
        if isinstance(name, str) and name.lower() in STATED
    }


def with_atoms(tables: dict[str, Any], atoms: Atoms) -> dict[str, Any]:
    """A charge, a spin or a mean field that `tables` give is kept, whatever the atoms say."""
    given = tables["system"]
    if taken := [key for key in FROM_THE_ATOMS if key in given]:
        raise InputError(f"{taken[0]}: the calculator takes that from its atoms")
    if atoms.pbc.any() and not atoms.pbc.all():
        raise InputError("atoms.pbc: must be true on all axes or none; give a slab some vacuum")
    lines = zip(atoms.get_chemical_symbols(), atoms.positions.round(10).tolist(), strict=True)
    system: dict[str, Any] = {
        "kind": "molecule",
        "atoms": "\n".join(f"{s} {x} {y} {z}" for s, (x, y, z) in lines),
    }
    moments = along_their_axis(atoms.get_initial_magnetic_moments())
    sums = {"spin": moments.sum(), "charge": atoms.get_initial_charges().sum()}
    for key in (key for key in sums if key not in given):
        system |= {key: value} if (value := _agreed(key, round(sums[key]), atoms)) else {}
    if atoms.pbc.all():
        system |= {"kind": "crystal", "cell": atoms.cell.array.tolist()}
    mean_field = tables.get("mean_field", {})
    is_open = mean_field.get("method", "uhf") == "uhf" and not {"start", "moments"} & {*mean_field}
    if moments.min() < 0 < moments.max() and is_open:
        tables = tables | {"mean_field": {"moments": moments.tolist(), **mean_field}}
    return tables | {"system": system | given}


def _agreed(key: str, summed: int, atoms: Atoms) -> int:
    """The charge or the spin, by `atoms.info` and by the sum over the atoms. A sum of 0 says
    nothing, as it is ASE's default."""
    found = {"the sum of the atoms' initial values": summed} if summed else {}
    stated = {name: value for name, value in stated_in(atoms).items() if STATED[name][0] == key}
    for name, value in stated.items():
        if name != "spin" or not (found or len(stated) > 1):  # any other word is clearer
            found[f"atoms.info[{name!r}]"] = _whole(name, value)
    if len({abs(x) if key == "spin" else x for x in found.values()}) > 1:
        said = ", and ".join(f"{where} gives {value}" for where, value in found.items())
        raise InputError(f"{key}: {said}; give the calculator the keyword {key}")
    return next(iter(found.values()), 0)


def _whole(name: str, value: Any) -> int:
    key, offset = STATED[name]
    if name == "spin" and value == 0:  # which is no multiplicity, and a singlet in any other sense
        return 0
    if not isinstance(value, int | float) or value % 1 or key == "spin" and value < offset:
        raise InputError(
            f"atoms.info[{name!r}]: {quoted(value)} is no {'multiplicity' if offset else key}; "
            f"give the calculator the keyword {key}"
        )
    return int(value) - offset
