import numpy as np
import pytest

from dmet_mpi.errors import InputError
from dmet_mpi.input import load_input

RING = {
    "system": {"kind": "hubbard", "shape": [6]},
    "fragments": {"shape": [2]},
    "scan": {"key": "System.u", "values": [1, 2.5]},
}


def faults(source, *overrides):
    with pytest.raises(InputError) as caught:
        load_input(source, overrides)
    return caught.value.faults


def test_scanned_key_may_be_absent():
    read = load_input(RING)
    assert (read.scan_key, read.scan_values) == ("system.U", (1, 2.5))
    assert [point.settings.system.U for point in read.calculations] == [1, 2.5]
    assert [point.settings.scan for point in read.calculations] == [None, None]


def test_defaults_follow_the_point_also_after_a_reload():
    first = load_input(RING, ["system.U=4", "scan.key=system.electrons", "scan.values=[6,5.0]"])
    for read in (first, load_input(first.settings.model_dump(mode="json"))):
        assert [point.data.nelec for point in read.calculations] == [(3, 3), (3, 2)]
        assert "treat all points alike" in read.calculations[0].warnings[0]


def test_scanned_way_of_giving_fragments_replaces_the_files():
    overrides = ["system.U=4", "scan.key=fragments.atoms_per_fragment", "scan.values=[1,3]"]
    assert [len(point.fragments) for point in load_input(RING, overrides).calculations] == [6, 2]


def test_general_fault_is_said_once_and_others_name_their_points():
    overrides = ["system.U=4", "scan.key=system.electrons", "scan.values=[6,13]", "fit.step=x"]
    general, particular = faults(RING, *overrides)
    assert general.startswith("fit.step")
    assert particular.startswith("at system.electrons = 13: ")


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["scan.values=[]"], "at least one"),
        (["scan.values=[1,true]"], "scan.values[1]"),
        (["scan.values=null"], "together"),
        (["scan.key=U", "system.U=1"], "did you mean system.U?"),
        (["scan.key=dmet.update_fock", "system.U=1"], "one number"),
        (["scan.geometries=a.xyz", "system.U=1"], "molecule"),
        (["system.U=3"], "scan=null"),
    ],
)
def test_faulty_scan_hides_nothing_else(overrides, message):
    found = faults(RING, *overrides, "fragments.shape=[4]")
    assert len(found) == 2 and message in found[0] and "does not divide" in found[1]


def test_scan_can_be_removed():
    read = load_input(RING, ["scan=null", "system.U=3"])
    assert read.scan_key is None and len(read.calculations) == 1


def test_frames(tmp_path):
    path = tmp_path / "frames.xyz"
    path.write_text("2\n\nH 0 0 0\nH 0 0 0.7\n\n3\ncharge=1\nH 0 0 0\nH 0 0 1\nH 0 0.9 0.123456789")
    tables = {
        "system": {"kind": "molecule", "basis": "sto-3g"},
        "fragments": {"atoms_per_fragment": 1},
        "scan": {"geometries": path},
    }
    read = load_input(load_input(tables).settings.model_dump(mode="json"))
    assert (read.scan_key, read.scan_values) == ("frame", (0, 1))
    assert [(len(p.fragments), p.data.charge) for p in read.calculations] == [(2, 0), (3, 1)]
    last = read.calculations[1]
    (alone,) = load_input(last.settings.model_dump(mode="json")).calculations
    assert np.array_equal(alone.data.coordinates, last.data.coordinates) and alone.data.charge == 1
    assert faults(tables, "fragments.atoms=[[0],[1]]")[0].startswith("at frame = 1: ")
    unreadable, basis = faults(tables, "scan.geometries=absent.xyz", "system.basis=x")
    assert "cannot read" in unreadable and "system.basis" in basis


def test_points_share_a_fcidump(tmp_path):
    (tmp_path / "dump").write_text("&FCI NORB=2 NELEC=2 /\n-1 1 2 0 0")
    tables = {
        "system": {"kind": "fcidump", "file": tmp_path / "dump"},
        "fragments": {"orbitals_per_fragment": 1},
        "scan": {"key": "mean_field.smearing_beta", "values": np.array([10.0, 20.0])},
    }
    first, second = load_input(tables).calculations
    assert first.data is second.data and second.settings.mean_field.smearing_beta == 20
