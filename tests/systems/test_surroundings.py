"""Ghosts, point charges, solvents, X2C and ROHF, against PySCF and tests/reference/workflows, whose
expected.json names each source."""

import json
from pathlib import Path

import numpy as np
import pytest
from pyscf import cc, df, gto, qmmm, scf

import dmet_mpi
from dmet_mpi.input import load_input
from dmet_mpi.local_cc import selection

CASES = Path(__file__).parents[1] / "reference" / "workflows"
EXPECTED = json.loads((CASES / "expected.json").read_text())
WATER = "O 0 0 0.117; H 0 0.757 -0.469; H 0 -0.757 -0.469"
PEROXYL = "O 0 0 0; O 0 0 1.33; H 0.94 0 -0.25"
CHARGES = [[0, 0, 3.0, 0.8], [0, 2.5, -2.0, -0.4]]

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")


def molecule(atoms=WATER, accuracy="exact", **system):
    system = {"kind": "molecule", "atoms": atoms, "basis": "6-31g", **system}
    return {"system": system, "dmet": {"theory": "ccsd(t)", "accuracy": accuracy}}


def fitted(mf):
    return mf.density_fit(df.make_auxbasis(mf.mol))


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n == "counterpoise")) for n in EXPECTED]
)
def test_reference_case(name):
    case = EXPECTED[name]
    record = dmet_mpi.run(CASES / case["input"], overrides=case["set"]).record
    found = {key: record[key] for key in case["expect"]}
    assert found == pytest.approx(case["expect"], abs=case["tolerance"])


@pytest.mark.parametrize(
    ("keys", "dressed"),
    [
        (
            {"point_charges": CHARGES},
            lambda mf: qmmm.mm_charge(mf, np.array(CHARGES)[:, :3], [0.8, -0.4]),
        ),
        ({"solvent": 78.3553}, lambda mf: mf.PCM()),
        ({"relativity": "x2c"}, lambda mf: mf.sfx2c1e()),
    ],
    ids=["charges", "solvent", "x2c"],
)
def test_an_input_and_pyscfs_object_give_the_same_energies(keys, dressed):
    mf = dressed(fitted(gto.M(atom=WATER, basis="6-31g", verbose=0).RHF())).run(conv_tol=1e-12)
    ours = dmet_mpi.run(molecule(**keys))
    assert ours.mean_field_energy == pytest.approx(mf.e_tot, abs=1e-8)
    given = dmet_mpi.from_pyscf(mf, theory="ccsd(t)", accuracy="exact")
    assert given.energy == pytest.approx(ours.energy, abs=1e-7)


def test_fragments_of_hartree_fock_give_back_pyscfs_energy_in_a_solvent():
    mf = gto.M(atom=WATER, basis="sto-3g", verbose=0).RHF().PCM()
    mf.with_solvent.eps = 2.3741  # toluene's
    system = molecule(basis="sto-3g", solvent="Toluene", frozen_core=True)["system"]
    tables = {"fragments": {"atoms": [[0, 2], [1]]}, "solver": {"method": "hf"}}
    result = dmet_mpi.run({"system": system, "fit": {"method": "none"}, **tables})
    assert result.energy == pytest.approx(mf.run(conv_tol=1e-12).e_tot, abs=1e-7)


@pytest.fixture(scope="module")
def peroxyl():
    """PySCF's ROHF, and its UCCSD(T) in semicanonical orbitals, with all electrons."""
    mol = gto.M(atom=PEROXYL, basis="6-31g", spin=1, verbose=0)
    mf = fitted(mol.ROHF()).run(conv_tol=1e-13, max_cycle=200)
    uhf = scf.addons.convert_to_uhf(mf)
    veff, plain = uhf.get_veff(), uhf.undo_df()
    plain.mo_energy, plain.mo_coeff = uhf.canonicalize(uhf.mo_coeff, uhf.mo_occ)
    plain._eri = df.DF(mol, df.make_auxbasis(mol, mp2fit=True)).get_eri()
    plain.get_veff = lambda *_, **__: veff
    ccsd = cc.UCCSD(plain).run(conv_tol=1e-10, conv_tol_normt=1e-7, max_cycle=200)
    return mf, {"ccsd": ccsd.e_corr, "triples": ccsd.ccsd_t()}


@pytest.mark.parametrize("spin", [1, -1])
def test_rohf_gives_pyscfs_ccsd_and_triples(peroxyl, spin):
    tables = molecule(PEROXYL, spin=spin, frozen_core=False) | {"mean_field": {"method": "rohf"}}
    result = dmet_mpi.run(tables)
    assert result.mean_field_energy == pytest.approx(peroxyl[0].e_tot, abs=1e-8)
    found = {part: result.correlation_energies[part] for part in peroxyl[1]}
    assert found == pytest.approx(peroxyl[1], abs=2e-7)


def test_the_clusters_of_an_rohf_object_reach_pyscfs_energy(peroxyl, monkeypatch):
    monkeypatch.setattr(selection, "WORTH_OF_WHOLE", 0)
    result = dmet_mpi.from_pyscf(peroxyl[0], theory="ccsd(t)", frozen_core=False)
    assert len(result.clusters) == 2
    found = {part: result.correlation_energies[part] for part in peroxyl[1]}
    assert found == pytest.approx(peroxyl[1], abs=1e-3 * abs(peroxyl[1]["ccsd"]))


def test_a_file_of_charges_is_its_rows(tmp_path):
    (tmp_path / "q.txt").write_text("2\n# x y z q\n0, 0, 3.0, 0.8\n\n0 2.5 -2.0 -4d-1\n")
    one, other = (
        load_input(molecule(point_charges=each)).calculations[0].data.point_charges
        for each in (CHARGES, str(tmp_path / "q.txt"))
    )
    np.testing.assert_array_equal(one, other)


ORCA = "3\n-0.834 0 0 2.9\n0.417 0.76 0 3.5\n0.417 -0.76 0 3.5\n"
Q_LAST = "3\n0 0 2.9 -0.834\n0.76 0 3.5 0.417\n-0.76 0 3.5 0.417\n"


@pytest.mark.parametrize(
    ("name", "text"),
    [("q.pc", ORCA), ("q.txt", f"# q x y z\n{ORCA}"), ("q.pc", Q_LAST), ("q.txt", Q_LAST)],
)
def test_orcas_charges_come_first(name, text, tmp_path):
    (tmp_path / name).write_text(text)
    data = load_input(molecule(point_charges=str(tmp_path / name))).calculations[0].data
    expected = np.loadtxt(Q_LAST.splitlines()[1:])
    assert data.point_charges * [*[0.52917721] * 3, 1] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("q.pc", "1\n1.0 0 0 3.0\n"),
        ("q.pc", "2\n1 3 0 1.5\n1 0 3 -1.5\n"),
        ("q.txt", "1\n1.0 0 0 3.0\n"),
        ("q.xyz", "2\n-0.8 0 0 3\n0.4 0 2 4\n"),
    ],
)
def test_a_charge_that_may_be_first_or_last_is_refused(name, text, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(dmet_mpi.InputError, match="ORCA.*# q x y z"):
        load_input(molecule(point_charges=str(tmp_path / name)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 0 3 1\nO 0 0 4 1\n", "line 2: 'O 0 0 4 1' is not x, y, z and q"),
        ("3\n0 0 3 1\n", "has 1 charges, but its first line says 3"),
        ("2\n-0.8 3 4 9\n0.4 3 5 8\n", "q before x, y and z"),
        ("", "has 0 charges"),
    ],
)
def test_a_bad_file_of_charges_is_refused(text, message, tmp_path):
    (tmp_path / "q.txt").write_text(text)
    with pytest.raises(dmet_mpi.InputError, match=f"system.point_charges: .*{message}"):
        load_input(molecule(point_charges=str(tmp_path / "q.txt")))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"ghosts": [3]}, "system.ghosts: there is no atom 3"),
        ({"ghosts": "0-2"}, "system.ghosts: lists every atom"),
        ({"ghosts": [1]}, "system.spin"),
        ({"point_charges": [[0, 0, 0.1, 1]]}, "charge 0 on atom 0"),
        ({"point_charges": [[0, 0, 3]]}, r"system.point_charges\[0\]: needs 4 entries"),
        ({"solvent": "watter"}, "system.solvent: .*did you mean water"),
        ({"solvent": 0.5}, "system.solvent: .*from 1 up"),
        ({"solvent": "water", "point_charges": CHARGES}, "system.solvent: its cavity"),
        (
            {
                "atoms": "H 0 0 0; I 0 0 1.6",
                "basis": "def2-svp",
                "ecp": "def2-svp",
                "relativity": "x2c",
            },
            "all-electron",
        ),
    ],
)
def test_bad_keys_are_named(keys, message):
    with pytest.raises(dmet_mpi.InputError, match=message):
        load_input(molecule(**keys))


@pytest.mark.parametrize(
    "keys", [{"solvent": 4}, {"relativity": "x2c"}, {"point_charges": CHARGES}, {"ghosts": [1, 2]}]
)
def test_a_restart_notices_another_hamiltonian(keys, tmp_path):
    tables = molecule(basis="sto-3g")
    dmet_mpi.run(tables, output=tmp_path)
    with pytest.raises(dmet_mpi.InputError, match=f"system.{next(iter(keys))}"):
        dmet_mpi.run(molecule(basis="sto-3g", **keys), output=tmp_path, restart=True)


def test_a_solvent_that_pyscf_ignores_is_refused():
    mf = gto.M(atom="Li 0 0 0; H 0 0 1.6", basis="sto-3g", verbose=0).RHF().newton().PCM().run()
    with pytest.raises(dmet_mpi.InputError, match="added after newton"):
        dmet_mpi.from_pyscf(mf, atoms=[[0], [1]])
