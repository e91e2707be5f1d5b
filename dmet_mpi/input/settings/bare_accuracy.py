"""What `dmet.accuracy` asks of a molecule if nothing else chooses a method."""

from collections.abc import Mapping

from dmet_mpi.input.settings.source import Tables
from dmet_mpi.spelling import match

CHOOSING_TABLES = ("active", "excited")
# Any of these keys chooses a method, and so does any key of [bath] or [fit].
CHOOSING = {
    "solver": ("method",),
    "dmet": ("theory", "energy", "chemical_potential", "error_estimate"),
}


def with_density_of_ccsd(tables: Tables) -> Tables:
    """All electrons are correlated, as in every run that names no theory."""
    if not _is_bare(tables):
        return tables
    tables = _with_defaults(tables, "dmet", {"theory": "ccsd", "density": True})
    return _with_defaults(tables, "system", {"frozen_core": False})


def with_mp2_bath(tables: Tables) -> Tables:
    """For a run that has a solver, a bath or an update of its own, or that began with this bath."""
    system = _given(tables, "system")
    kind = str(system.get(match("kind", system) or "kind"))
    if not match(kind, ["molecule", "pyscf"]) or not _is_bare(tables):
        return tables
    return _with_defaults(tables, "bath", {"method": "mp2"})


def _is_bare(tables: Tables) -> bool:
    return bool(match("accuracy", _given(tables, "dmet"))) and not (
        any(name in tables for name in CHOOSING_TABLES)
        or any(_given(tables, name) for name in ("bath", "fit"))
        or any(match(key, _given(tables, name)) for name in CHOOSING for key in CHOOSING[name])
    )


def _given(tables: Tables, name: str) -> Tables:
    table = tables.get(name)
    keys = table.items() if isinstance(table, Mapping) else ()
    return {key: value for key, value in keys if value is not None}


def _with_defaults(tables: Tables, name: str, defaults: Tables) -> Tables:
    given = _given(tables, name)
    return tables | {name: {k: v for k, v in defaults.items() if not match(k, given)} | given}
