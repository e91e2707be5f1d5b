"""A restart goes on as its run began: what the program chose then, it does not choose again."""

from collections.abc import Callable

from dmet_mpi.input.settings.bare_accuracy import with_mp2_bath
from dmet_mpi.input.settings.source import Tables
from dmet_mpi.spelling import match

# The resolved settings in the checkpoint of a scan's point, or of a single calculation for None.
Stored = Callable[[int | None], Tables]

_FITTING = ("density_fitting", "frozen_core", "check_basis")
ORDER = ("method", "start", "wave_vector", "moments", "magnetic_cell", "allow_unconverged")
_LATTICE = {"mean_field": ORDER, "fit": ("smearing_beta", "triplet_pairs"), "dmet": ("stability",)}
_THEORY = {
    "active": ("fade", "empty_shells", "nevpt2"),
    "dmet": ("weak_pairs", "weak_weights", "merge", "domains"),
}
# The keys that the program chooses unless the input does, by the kind of system. Leaving out any
# other key asks for its plain default, and so is a change that a restart refuses.
CHOSEN: dict[str, dict[str, tuple[str, ...]]] = {
    "hubbard": {"system": ("spin",), **_LATTICE},
    "lattice": {"system": ("spin", "sites"), **_LATTICE},
    "molecule": {"system": (*_FITTING, "correlation_fitting"), **_THEORY},
    "crystal": {"system": (*_FITTING, "as_typed"), **_THEORY},
    "pyscf": {"system": ("frozen_core", "correlation_fitting", "as_typed"), **_THEORY},
}
FILLING = ("electrons", "filling", "spin")
# With these values, a key only says that a geometry file's hint was not followed.
UNHEEDED = {"charge": 0, "spin": 0, "unit": "angstrom", "point_charges": []}


def nothing_stored(point: int | None) -> Tables:
    return {}


def with_stored(tables: Tables, stored: Tables) -> Tables:
    """The input's `tables`, under their proper names, with the choices in `stored`."""
    given, system = tables.get("system", {}), stored.get("system", {})
    if not match(str(_value(given, "kind")), [system.get("kind", "")]):
        return tables
    if "shape" in system and any(
        _value(given, key) not in (None, system.get(key)) for key in FILLING
    ):
        return tables  # the choices were made for another lattice
    if stored["dmet"].get("accuracy") and not (stored["dmet"].get("theory") or "active" in stored):
        tables = with_mp2_bath(tables)
    taken = {
        name: {key: stored[name][key] for key in keys if stored[name].get(key) is not None}
        for name, keys in CHOSEN.get(system["kind"], {}).items()
        if name in stored and (name in tables or name != "active")
    }
    if match(str(_value(tables.get("mean_field", {}), "start")), ["search"]):
        taken.pop("mean_field", None)  # those are of one of its starts
    if guess := match("guess", start := tables.get("mean_field", {})):  # its folder may be gone
        tables = tables | {"mean_field": {key: x for key, x in start.items() if key != guess}}
    own = taken.setdefault("system", {})
    if system["kind"] in ("molecule", "crystal") and not _value(given, "atoms"):
        own |= {key: value for key, value in UNHEEDED.items() if system.get(key) == value}
    if _value(given, "monomers") and system.get("point_charges_of") is not None:
        own["point_charges_of"] = system["point_charges_of"]
    if _value(given, "density_fitting") is True and isinstance(own.get("density_fitting"), str):
        tables = tables | {
            "system": given | {match("density_fitting", given): own["density_fitting"]}
        }
    return tables | {
        name: {k: v for k, v in keys.items() if not match(k, tables.get(name, {}))}
        | tables.get(name, {})
        for name, keys in taken.items()
    }


def _value(table: Tables, key: str) -> object:
    return table.get(match(key, table) or key)
