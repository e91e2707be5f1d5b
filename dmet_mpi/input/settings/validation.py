"""Checking tables key by key, so that a faulty key hides neither its neighbours' faults nor those
that show only between keys."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Generic, TypeVar

from pydantic import TypeAdapter, ValidationError

from dmet_mpi.input.findings import Findings, abridged
from dmet_mpi.input.settings.schema import SYSTEMS, TABLES, Table
from dmet_mpi.input.settings.source import Tables
from dmet_mpi.input.settings.values import MANY, ONE, choose
from dmet_mpi.spelling import advice, match, nearest, quoted

T = TypeVar("T", bound=Table)

_NAMES = ("system", *TABLES)
_MOST_KEYS = 100
_DEMANDS = {
    "greater_than": "must be above {gt:g}",
    "greater_than_equal": "must be at least {ge:g}",
    "less_than_equal": "must be at most {le:g}",
    "list_type": "needs a list in brackets",
    "dict_type": "needs a table in braces",
    "too_short": "needs at least one entry",
    "too_long": "may have at most {max_length:,} entries",
}
# What other programs call a key.
_SYNONYMS = {
    "multiplicity": "spin (N_alpha - N_beta, the multiplicity less one)",
    "mult": "spin (N_alpha - N_beta, the multiplicity less one)",
    "nelec": "electrons",
    "doping": "filling (the electrons a site)",
    "eta": "broadening",
    "kpts": "kmesh",
    "beta": "smearing_beta",
    "max_cycle": "max_iterations",
}


@dataclass(frozen=True)
class Checked(Generic[T]):
    """A table's good keys. Those in `failed` were reported, and are unset or at their default."""

    table: T
    failed: frozenset[str]

    def usable(self, *keys: str) -> bool:
        return self.failed.isdisjoint(keys)

    def given(self, key: str) -> bool:
        return key in self.table.model_fields_set or key in self.failed

    def with_defaults(self, **values: Any) -> "Checked[T]":
        """With these values for the keys that the input does not give."""
        open_keys = {key: value for key, value in values.items() if not self.given(key)}
        return replace(self, table=self.table.model_copy(update=open_keys))


CheckedTables = dict[str, Checked[Any]]


def name_tables(tables: Tables, findings: Findings) -> Tables:
    """The tables under their proper names. A misspelt one is reported, and still checked."""
    named: Tables = {}
    for written, table in _first_keys(tables, "the input", findings):
        name = match(written, _NAMES)
        if name is None and not isinstance(table, dict):
            home = _home(written) or "a table such as [system]"
            findings.faults.append(f"{quoted(written)} stands outside a table; put it in {home}")
            continue
        if name is None:
            findings.faults.append(f"{quoted(written)} is not a table; {advice(written, _NAMES)}")
            name = nearest(written, _NAMES)
            if name is None or match(name, tables):
                continue
        if name in named:
            findings.faults.append(f"[{name}] is given twice; keep one")
        elif isinstance(table, dict):
            named[name] = table
        else:
            findings.faults.append(f"{name}: must be a table, begun by a line [{name}]")
    return named


def system_model(table: Tables, kinds: tuple[str, ...], findings: Findings) -> type[Table]:
    """The model of [system]. Without a valid kind, the one that the other keys suggest."""
    key = match("kind", table)
    try:
        if key is None:
            raise ValueError(f"is missing; use one of {', '.join(kinds)}")
        if "pyscf" not in kinds and table[key] == "pyscf":
            raise ValueError(f"pyscf is for from_pyscf only; use one of {', '.join(kinds)}")
        return SYSTEMS[choose(table[key], kinds)]
    except ValueError as error:
        findings.faults.append(f"system.kind: {error}")
    models = [SYSTEMS[kind] for kind in kinds]
    return max(models, key=lambda model: sum(bool(match(k, table)) for k in model.model_fields))


def check_table(name: str, model: type[T], table: Tables, findings: Findings) -> Checked[T]:
    fields = model.model_fields
    good: Tables = {}
    failed = set()
    for written, value in _first_keys(table, f"[{name}]", findings):
        key = match(written, fields)
        if key is None:
            findings.faults.append(_unknown_key(name, written, fields))
            # The key that was meant must not be reported as missing, nor its default trusted.
            if (meant := nearest(written, fields)) and not match(meant, table):
                failed.add(meant)
        elif key in good:
            findings.faults.append(f"{name}.{key}: is given twice; keep one")
        elif key != "kind":
            try:
                good[key] = _adapter(model, key).validate_python(value)
            except ValidationError as error:
                failed.add(key)
                findings.faults += abridged([_fault(f"{name}.{key}", e) for e in error.errors()])
    for key, field in fields.items():
        if field.is_required() and key not in good and key not in failed:
            findings.faults.append(f"{name}.{key}: is missing; add it to [{name}]")
            failed.add(key)
    return Checked(model.model_construct(**good), frozenset(failed))


def numeric_keys(model: type[Table]) -> list[str]:
    """The keys that hold one number, or one for each axis."""

    def is_number(key: str) -> bool:
        try:
            value = _adapter(model, key).validate_python(1)
        except ValidationError:
            return False
        return type(value[0] if isinstance(value, list) else value) in (int, float)

    return [key for key in model.model_fields if is_number(key)]


@cache
def _adapter(model: type[Table], key: str) -> TypeAdapter[Any]:
    return TypeAdapter(model.model_fields[key].rebuild_annotation())


def _first_keys(table: Tables, where: str, findings: Findings) -> list[tuple[str, Any]]:
    if len(table) > _MOST_KEYS:
        findings.faults.append(f"{where} has {len(table):,} keys, far more than exist")
    return list(table.items())[:_MOST_KEYS]


def _fault(key: str, error: Mapping[str, Any]) -> str:
    for part in error["loc"]:
        if part not in (ONE.tag, MANY.tag):
            key += f"[{quoted(part)}]"
    context = error.get("ctx", {})
    if error["type"] in ("missing", "extra_forbidden"):  # within an inline table
        return f"{key}: {'is missing' if error['type'] == 'missing' else 'unknown key'}"
    if key.startswith("solver.method") and match(str(error["input"]), ["ccsd(t)"]):
        return f'{key}: the triples are no solver of fragments; set dmet.theory = "ccsd(t)" instead'
    if error["type"] == "too_short" and context["min_length"] > 1:
        return f"{key}: needs {context['min_length']} entries, not {quoted(error['input'])}"
    if error["type"] == "value_error":
        return f"{key}: {context['error']}"
    demand = (
        _DEMANDS[error["type"]].format(**context) if error["type"] in _DEMANDS else error["msg"]
    )
    return f"{key}: {demand}, not {quoted(error['input'])}"


def _unknown_key(name: str, written: str, fields: Collection[str]) -> str:
    shown = written if written.isidentifier() and len(written) < 50 else quoted(written)
    synonym = _SYNONYMS.get(match(written, _SYNONYMS) or "", "")
    if match(written, ["dimension", "pbc"]) and "kmesh" in fields:
        cure = "true 1D and 2D cells are not supported, so put a chain or a layer in a box"
    elif synonym.partition(" ")[0] in fields:
        cure = f"did you mean {synonym}?"
    elif (home := _home(written)) and not nearest(written, fields, cutoff=0.8):
        cure = f"it belongs in {home}"
    else:
        cure = advice(written, fields)
    return f"{name}.{shown}: unknown key; {cure}"


def _home(key: str) -> str:
    """The tables that have this key."""
    homes = {f'[system] of kind "{k}"': model for k, model in SYSTEMS.items() if k != "pyscf"}
    homes |= {f"[{name}]": model for name, model in TABLES.items()}
    return " or ".join(home for home, model in homes.items() if match(key, model.model_fields))
