"""Any text gives a result or an `InputError`. The examples are seeded."""

import contextlib

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dmet_mpi.errors import InputError
from dmet_mpi.input import load_input
from dmet_mpi.input.settings.schema import SYSTEMS, TABLES

seeded = settings(
    derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)

SAMPLES = {
    "toml": '[system]\nkind = "hubbard"\nshape = [ 4 , 2 ]\nU = 8\n[fragments]\nshape = [ 2 , 1 ]\n'
    '[scan]\nkey = "system.t"\nvalues = [ 1 , 2 ]\n',
    "xyz": "2\nProperties=species:S:1:pos:R:3 charge= 0 multiplicity= 1\nH 0 0 0\nH 0 0 1\n" * 2,
    "fcidump": "&FCI NORB= 2 NELEC= 2 MS2= 0\n/\n4 1 1 1 1\n.5 2 1 1 1\n-1 1 2 0 0\n2 0 0 0 0\n",
}
WORDS = [
    *"\n\r\0\x1a\ufeff,;=[]{}\"'#!/.²٣",
    "",
    "0",
    "1",
    "-1",
    "3",
    "0.5",
    "1e999",
    "nan",
    "true",
]
WORDS += ["9" * 30, "1979-05-27", "He", "(1,2)", "H 0 0 0; He 0 0 1", "sto-3g", "lanl2dz", "uhf"]
WORDS += [*SYSTEMS, "system.U", "system.spin", "fragments.atoms_per_fragment", "~/x"]
words = st.sampled_from(WORDS) | st.text(max_size=4)
values = st.recursive(
    words | st.integers(-2, 6) | st.floats() | st.booleans() | st.none() | st.dates(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(words, inner, max_size=2),
    max_leaves=5,
)
KEYS = [("system", key) for model in SYSTEMS.values() for key in model.model_fields]
KEYS += [(name, key) for name, model in TABLES.items() for key in model.model_fields]


@st.composite
def damaged(draw, sample):
    parts = sample.replace("\n", " \n ").split(" ")
    for at, word in draw(st.lists(st.tuples(st.integers(0, len(parts) - 1), words), max_size=3)):
        parts[at] = word
    return " ".join(parts).encode(draw(st.sampled_from(["utf-8", "utf-16"])))


def check(source, overrides=()):
    try:
        read = load_input(source, overrides)
    except InputError as error:
        assert error.faults and all(0 < len(fault) < 1500 for fault in error.faults)
        return
    for point in read.calculations:
        orbitals = np.sort(np.concatenate(point.fragments))
        assert np.array_equal(orbitals, np.arange(len(orbitals)))
        dumped = point.settings.model_dump(mode="json")
        assert load_input(dumped).settings.model_dump(mode="json") == dumped


@pytest.mark.parametrize("kind", SAMPLES)
@settings(seeded, max_examples=250)
@given(data=st.data())
def test_any_file(tmp_path, kind, data):
    path = tmp_path / "file"
    path.unlink(missing_ok=True)  # to overwrite it, ext4 waits for the disk
    path.write_bytes(data.draw(damaged(SAMPLES[kind]) | st.binary(max_size=40)))
    tables = {"system": {"kind": "fcidump", "file": path}, "fragments": {"atoms_per_fragment": 1}}
    if kind == "xyz":
        tables |= {"system": {"kind": "molecule", "basis": "sto-3g"}, "scan": {"geometries": path}}
    check(path if kind == "toml" else tables)


@pytest.mark.thorough
@settings(seeded, max_examples=400)
@given(
    system=st.sampled_from(
        [
            {"kind": "hubbard", "shape": [4], "U": 1},
            {"kind": "molecule", "atoms": "Li 0 0 0; H 0 0 2", "basis": "sto-3g"},
        ]
    ),
    changes=st.lists(st.tuples(st.sampled_from(KEYS), values), max_size=3),
    as_overrides=st.booleans(),
)
def test_any_value_of_any_key(tmp_path, system, changes, as_overrides):
    tables = {"system": dict(system), "fragments": {"atoms_per_fragment": 1}}
    overrides = []
    for (name, key), value in changes:
        if as_overrides:
            overrides.append(f"{name}.{key}={value}")
        else:
            tables.setdefault(name, {})[key] = value
    with contextlib.chdir(tmp_path):
        check(tables, overrides)
