"""Tables, keys, overrides and fragments. Expected values are worked out by hand."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from pyscf import gto

from dmet_mpi.errors import InputError
from dmet_mpi.input import load_input, resolve
from dmet_mpi.input.pyscf_object import pyscf_calculation

CASES = sorted((Path(__file__).parents[2] / "reference" / "cases").glob("*.toml"))
LATTICE = {"system": {"kind": "hubbard", "shape": [4, 4], "U": 8}, "fragments": {"shape": [2, 2]}}
CLEAN = """\
# Löwdin orbitals, 0.74 Å
[system]
kind = "molecule"
atoms = \"""
H 0 0 0
H 0 0 0.74
\"""
basis = "sto-3g"
localization = "meta-löwdin"

[fragments]
atoms_per_fragment = 1
symmetry = false
"""


def calculation(*overrides, source=LATTICE):
    (only,) = load_input(source, overrides).calculations
    return only


def faults(*overrides, source=LATTICE):
    with pytest.raises(InputError) as caught:
        load_input(source, overrides)
    return caught.value.faults


def groups(calculation):
    return [fragment.tolist() for fragment in calculation.fragments]


@pytest.fixture
def write(tmp_path):
    def write(content):
        path = tmp_path / "input.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.mark.parametrize("path", CASES, ids=lambda path: path.stem)
def test_resolved_reference_case_loads_again(path):
    first = calculation(source=path)
    again = calculation(source=json.loads(first.settings.model_dump_json()))
    assert again.settings.model_dump() == first.settings.model_dump()
    assert groups(again) == groups(first)


def test_defaults_are_filled_in():
    even, odd = calculation(), calculation("system.electrons=13", "fit.method=ls")
    assert (even.settings.system.electrons, even.data.nelec) == (16, (8, 8))
    assert (odd.settings.system.spin, odd.data.nelec) == (1, (7, 6))
    assert (even.settings.mean_field.method, odd.settings.mean_field.method) == ("uhf", "uhf")
    assert calculation("system.U=0").settings.mean_field.method == "rhf"
    assert (even.settings.fit.tolerance, odd.settings.fit.tolerance) == (1e-8, 1e-6)
    assert even.data.torus.boundary == ("periodic", "periodic")


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-32"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("Löwdin", "水素分子").replace("ö", "o").replace("Å", "").encode("shift_jis"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(" ", "\t"),
        CLEAN.replace("sto-3g", "sto–3g"),
        CLEAN.upper().replace("FALSE", "false"),
        CLEAN.replace('localization = "meta-löwdin"', 'Localisation = "meta_lowdin"'),
        CLEAN.replace("atoms_per_fragment = 1", "atoms-per-fragment = 1.0"),
    ],
    ids=range(13),
)
def test_input_as_people_save_it(write, content):
    read = calculation(source=write(content))
    assert read.settings.system.localization == "meta-lowdin"
    assert read.settings.fragments.symmetry is False
    assert groups(read) == [[0], [1]]
    assert read.data.coordinates[1, 2] == pytest.approx(0.74 / 0.529177211)


def test_dict_may_hold_numpy_and_tuples_and_is_not_changed():
    system = {"KIND": "Hubbard", "shape": (np.int64(4),), "u": np.float32(2), "T": 3}
    source = {"system": system, "fragments": {"atoms": np.array([[3, 0], [1, 2]])}}
    read = calculation("system.U=5", source=source)
    assert (read.data.torus.shape, read.settings.system.U, read.settings.system.t) == (
        (4,),
        5.0,
        3.0,
    )
    assert groups(read) == [[0, 3], [1, 2]]
    assert system["u"] == 2


def test_overrides():
    read = calculation(
        "fragments.atoms_per_fragment=8", "solver.method=[FCI, ccsd]", "Mean-Field.method = uhf"
    )
    assert groups(read) == [list(range(8)), list(range(8, 16))]
    assert read.settings.solver.method == ["fci", "ccsd"]
    assert read.settings.mean_field.method == "uhf"
    assert calculation("system.t=2", "system.t=null").settings.system.t == 1


def test_tiles_and_their_sites_are_in_c_order():
    read = calculation("system.shape=[4,2,2]", "fragments.shape=[2,1,2]")
    assert groups(read) == [[0, 1, 4, 5], [2, 3, 6, 7], [8, 9, 12, 13], [10, 11, 14, 15]]


def test_remainder_makes_a_smaller_fragment():
    read = calculation("fragments.orbitals_per_fragment=7")
    assert [len(fragment) for fragment in read.fragments] == [7, 7, 2]
    assert "last fragment has 2" in read.warnings[0]


def test_large_lattice_is_admitted():
    assert len(calculation("system.shape=[100,100]").fragments) == 2500


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["system.U=true"], "system.U: needs a number"),
        (["system.U=nan"], "system.U: needs a finite"),
        (["system.U=0x" + "f" * 9000], "system.U: needs a finite"),
        (["system.U=null"], "system.U: is missing"),
        (["system.electrons=15.5"], "whole number"),
        (["system.electrons=33"], "hold only 32"),
        (["system.electrons=30", "system.spin=4"], "at most 2"),
        (["system.spin=1"], "system.spin: 1 is impossible"),
        (["system.spin=2", "mean_field.method=rhf"], "uhf"),
        (["system.shape=[1e9,1e9]"], "limit"),
        (["system.shape=[2,2,2,2]"], "1 to 3"),
        (["system.shape=[4,0]"], "system.shape[1]: must be at least 1"),
        (["system.boundary=[open]"], "1 entries for 2 axes"),
        (["system.boundary=[open,perodic]"], "did you mean periodic?"),
        (["system.kind=pyscf"], "from_pyscf"),
        (["system.kind=null"], "system.kind: is missing"),
        (["system.electons=4"], "did you mean electrons?"),
        (["system.smearing_beta=4"], "belongs in [mean_field]"),
        (["solvr.method=fci"], "did you mean solver?"),
        (["fragments.shape=[3,2]"], "does not divide"),
        (["fragments.shape=[2]"], "each axis"),
        (["fragments=null"], "atoms_per_fragment"),
        (["fragments.atoms=[0]"], "fragments.atoms[0]: needs a list"),
        (["solver.method=[fci,hf]"], "2 solvers for 4 fragments"),
        (["solver.tolerance=0"], "must be above 0"),
        (["fit.step=1e-4"], "fit.step_min"),
        (["U=4"], "system.U=4"),
        (["system.U="], "TABLE.KEY=VALUE"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_one_mistake_is_one_fault(overrides, message):
    (fault,) = faults(*overrides)
    assert message in fault


def test_all_faults_are_reported_at_once(write):
    found = faults(
        "system.basis=sto-3h",
        "system.charge=one",
        "system.atoms=H 0 0 0; H 0 0 0; H 0 0 1",
        "fragments.atoms=[[0,1],[1,3]]",
        "fit.step=[]",
        "dmet.max_iteration=3",
        source=write(CLEAN),
    )
    expected = ["sto-3g?", "system.charge", "0 and 1 coincide", "overlap in atom 1", "no atom 3"]
    expected += ["atom 2 missing", "fit.step", "max_iterations?"]
    assert [sum(part in fault for fault in found) for part in expected] == [1] * len(found)


def test_key_in_two_spellings_is_refused():
    (fault,) = faults(source=LATTICE | {"system": LATTICE["system"] | {"u": 4}})
    assert "system.U: is given twice" in fault


def test_dmrg_needs_its_extra(monkeypatch):
    monkeypatch.setattr(resolve, "find_spec", lambda name: None)
    assert "[dmrg]" in faults("solver.method=dmrg")[0]
    monkeypatch.setattr(resolve, "find_spec", lambda name: object())
    assert calculation("solver.method=dmrg").settings.solver.method == "dmrg"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("[system]\nkind = hubbard", "needs quotes"),
        ("[system]\nU = 8,5", "decimal point"),
        ("[system]\nU = 8.", "each side"),
        ("[system]\nU = 1\nU = 2\n", "once"),
        ("[system]\nkind = “hubbard”", "plain quotes"),
        ("[system]\n\u00a0U = 8", "plain quotes, blanks"),
        ("[fragments]\nsymmetry = True", "small letters"),
        ("", "empty"),
        ("a = " + "[" * 100_000, "nested"),
        ("a." * 100_000 + "a = 1", "nested"),
        ("a = " + "9" * 9000, "digits"),
        ("#" * 4_000_001, "limit"),
        (b"\x1f\x8b\x08", "compressed"),
    ],
    ids=range(13),
)
def test_unreadable_file(write, content, message):
    (fault,) = faults(source=write(content))
    assert message in fault


def test_only_regular_files_are_opened(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    assert "not a regular file" in faults(source=tmp_path / "pipe")[0]
    assert "not a regular file" in faults(source=tmp_path)[0]
    assert "cannot read" in faults(source=tmp_path / "absent")[0]
    assert "cannot read" in faults(source="a\0b")[0]


def test_dict_that_contains_itself_is_refused():
    source = {}
    source["system"] = source
    assert "nested" in faults(source=source)[0]


def test_lattice_needs_no_pyscf():
    code = f"import sys, dmet_mpi.input as s; s.load_input({LATTICE}); print(list(sys.modules))"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "'dmet_mpi.input'" in run.stdout and "'pyscf" not in run.stdout


def test_the_tables_of_a_pyscf_object():
    basis = {"H": "6-31g", "He": "sto-3g"}
    mf = gto.M(atom="H 0 0 0; He 0 0 2; H 0 0 4", basis=basis, charge=1, spin=1, verbose=0).UHF()
    tables = {"system": {"kind": "pyscf", "localization": "Löwdin"}, "fragments": {}}
    tables["fragments"]["atoms"] = [(0, 2), (1,)]
    read = pyscf_calculation(mf.run(), tables)
    assert groups(read) == [[0, 1, 3, 4], [2]]
    assert read.settings.mean_field.method == "uhf"
    assert read.settings.system.localization == "lowdin"
    with pytest.raises(InputError, match="atom 3 missing"):
        pyscf_calculation(gto.M(atom=[("H", (0, 0, z)) for z in range(4)]).RHF().run(), tables)
    bare = gto.M(atom="H 0 0 0; X 0 0 1; H 0 0 2", basis={"H": "sto-3g"}, verbose=0)
    with pytest.raises(InputError, match="fragment 1 has no orbitals"):
        pyscf_calculation(bare.RHF().run(), tables)
