"""What a basis is made for. The references are the papers that define each family."""

import pytest
from pyscf import gto, mp, scf
from pyscf.gto.basis.parse_nwchem import convert_basis_to_nwchem

import dmet_mpi
from dmet_mpi.input import load_input


def read(atoms, basis, **system):
    system = {"kind": "molecule", "atoms": atoms, "basis": basis, **system}
    return load_input({"system": system, "fragments": {"automatic": "atoms"}}).calculations[0]


@pytest.fixture(params=["name", "file"])
def source(request, tmp_path):
    def write(name, symbol):
        if request.param == "name":
            return name
        (tmp_path / "own.nw").write_text(
            convert_basis_to_nwchem(symbol, gto.basis.load(name, symbol))
        )
        return str(tmp_path / "own.nw")

    return write


@pytest.mark.parametrize(
    ("symbol", "name", "system", "message"),
    [
        ("Kr", "cc-pvdz-pp", {}, "system.ecp: .* made for an ECP"),
        ("Xe", "def2-qzvp", {}, "system.ecp: .* made for an ECP"),
        ("Zn", "lanl2dz", {"ecp": "cc-pvdz-pp"}, "system.ecp: .* core.* replaces 10"),
        ("Ar", "6-31g*", {"ecp": "lanl2dz"}, "system.ecp: .* all electrons"),
        ("Kr", "cc-pvdz-dk", {}, "set system.relativity"),
        ("Zn", "def2-svp", {"relativity": "x2c"}, "contracted without relativity"),
    ],
)
def test_a_basis_for_another_hamiltonian_is_refused(symbol, name, system, message, source):
    keys = {"atoms": f"{symbol} 0 0 0", "basis": source(name, symbol), **system}
    with pytest.raises(dmet_mpi.InputError, match=message) as refusal:
        read(**keys)
    assert read(**keys, check_basis=False).warnings == tuple(refusal.value.faults)


@pytest.mark.parametrize(
    ("symbol", "name", "relativity"),
    [
        ("Be", "sto-2g", "none"),
        ("Kr", "sto-2g", "none"),
        ("Ar", "cc-pvdz", "x2c"),
        ("Ar", "cc-pvdz-dk", "none"),
        ("Kr", "cc-pvdz-dk", "x2c"),
        ("Kr", "dyall-v2z", "none"),
        ("Hg", "x2c-svpall", "x2c"),
    ],
)
def test_harmless_pairs_pass(symbol, name, relativity):
    assert read(f"{symbol} 0 0 0", name, relativity=relativity).warnings == ()


def test_a_crystal_refuses_a_relativistic_contraction():
    system = {"kind": "crystal", "atoms": "Kr 0 0 0", "basis": "cc-pvdz-dk", "kmesh": [1, 1, 1]}
    system["cell"] = [[4, 0, 0], [0, 4, 0], [0, 0, 4]]
    with pytest.raises(dmet_mpi.InputError, match="system.basis: .* relativistic"):
        load_input({"system": system, "dmet": {"theory": "mp2"}})


def with_theory(atoms, basis, **system):
    system = {"kind": "molecule", "atoms": atoms, "basis": basis, **system}
    return {"system": system, "dmet": {"theory": "mp2"}}


@pytest.mark.parametrize(
    ("symbol", "name", "frozen"),
    [
        ("Ne", "cc-pcvdz", False),
        ("Ne", "aug-cc-pwcvdz", False),
        ("Ar", "cc-pwcvdz", {"Ar": 2}),
        ("Ne", "6-311g*", True),
        ("Ne", "cc-pvtz", True),
        ("Ar", "cc-pv(d+d)z", True),
    ],
)
def test_the_default_core_suits_the_basis(symbol, name, frozen, source):
    found = load_input(with_theory(f"{symbol} 0 0 0", source(name, symbol)))
    assert found.settings.system.frozen_core == frozen


@pytest.mark.parametrize(
    ("basis", "given", "stored", "orbitals"),
    [
        ("cc-pcvdz", None, False, []),
        ("cc-pcvdz", True, True, [0, 1]),
        ({"O": "cc-pvdz", "C": "cc-pcvdz"}, None, {"C": 0}, [0]),
        ("cc-pvdz", {"o": 0}, {"o": 0}, [1]),
    ],
)
def test_frozen_cores_give_pyscfs_mp2(basis, given, stored, orbitals):
    atoms = "C 0 0 0; O 0 0 1.13"
    mf = scf.RHF(gto.M(atom=atoms, basis=basis, verbose=0)).run()
    expected = mp.MP2(mf, frozen=orbitals).run().e_corr
    for result in (
        dmet_mpi.run(with_theory(atoms, basis, frozen_core=given)),
        dmet_mpi.from_pyscf(mf, theory="mp2", frozen_core=given),
    ):
        assert result.correlation_energies["mp2"] == pytest.approx(expected, abs=2e-4)
        assert result.record["input"]["system"]["frozen_core"] == stored


def test_a_scans_settings_load_again_with_the_same_core():
    scan = {"scan": {"key": "system.charge", "values": [0, 2]}}
    first = load_input(with_theory("Ar 0 0 0", "cc-pcvdz") | scan)
    again = load_input(first.settings.model_dump(mode="json"))
    assert [each.data.cores for each in again.calculations] == [(1,), (1,)]


@pytest.mark.parametrize(
    ("table", "message"),
    [({"Ar": 6}, "no whole shells of Ar; give one of 0, 2, 4, 10"), ({"Q": 2}, "no element")],
)
def test_a_bad_table_of_frozen_electrons_is_named(table, message):
    with pytest.raises(dmet_mpi.InputError, match=f"system.frozen_core: .*{message}"):
        read("Ar 0 0 0", "sto-3g", frozen_core=table)
