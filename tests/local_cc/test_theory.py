"""`dmet.theory`, against PySCF for the whole system and against tests/reference/theory, whose
expected.json names each source."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from parallel.jobs import counting, fault, faulty, results
from pyscf import cc, df, gto, mp

import dmet_mpi
from dmet_mpi.local_cc import selection

CASES = Path(__file__).parents[1] / "reference" / "theory"
EXPECTED = json.loads((CASES / "expected.json").read_text())
WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"
PEROXYL = "O 0 0 0; O 0 0 1.33; H 0.94 0 -0.25"
CHAIN = "; ".join(f"H {0.1 * (i % 5)} {0.2 * (i % 3)} {1.1 * i - 0.3 * (i % 2)}" for i in range(20))
SOLVE = "dmet_mpi.local_cc.solve:LoadedCluster.solve"

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")


def molecule(atoms, accuracy="normal", theory="ccsd(t)", basis="6-31g", merge=True, **system):
    system = {"kind": "molecule", "atoms": atoms, "basis": basis, **system}
    return {"system": system, "dmet": {"theory": theory, "accuracy": accuracy, "merge": merge}}


def whole(atoms, basis="6-31g", frozen=None, **keys):
    """PySCF's mean field with JK fitting, and its MP2, CCSD and (T) with RI fitting."""
    mol = gto.M(atom=atoms, basis=basis, verbose=0, **keys)
    mf = mol.HF().density_fit(df.make_auxbasis(mol)).run(conv_tol=1e-12, max_cycle=200)
    plain = mf.undo_df()
    plain._eri = df.DF(mol, df.make_auxbasis(mol, mp2fit=True)).get_eri()
    veff = mf.get_veff()
    plain.get_veff = lambda *_, **__: veff
    ccsd, mp2 = cc.CCSD(plain, frozen), mp.MP2(plain, frozen)
    if frozen is None:
        ccsd, mp2 = ccsd.set_frozen(), mp2.set_frozen()
    ccsd.run(conv_tol=1e-10, conv_tol_normt=1e-7, max_cycle=200)
    return mf, {"mp2": mp2.run().e_corr, "ccsd": ccsd.e_corr, "triples": ccsd.ccsd_t()}


def solved_as_expected(name, *overrides):
    case = EXPECTED[name]
    result = dmet_mpi.run(CASES / case["input"], overrides=[*case["set"], *overrides])
    found = {f"correlation_energies.{k}": e for k, e in result.correlation_energies.items()}
    found["mean_field_energy"] = result.mean_field_energy
    assert found == pytest.approx(case["expect"], abs=case["tolerance"])
    assert result.energy == pytest.approx(sum(found.values()) - result.correlation_energies["mp2"])
    return result


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPECTED)
def test_reference_case(name):
    warnings = solved_as_expected(name).warnings
    assert len(warnings) == name.startswith("allyl")  # which is spin contaminated


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "in_domains"),
    [
        ("dmso loose", False),
        ("allyl loose", False),
        ("propanol normal", False),
        ("ethyl_acetate loose", True),
    ],
)
def test_reference_case_in_fragments(name, in_domains):
    clusters = solved_as_expected(
        name, "dmet.merge=false", f"dmet.domains={in_domains}".lower()
    ).clusters
    assert len(clusters) > 1
    assert all((each["domain"] is not None) == in_domains for each in clusters)


@pytest.mark.parametrize(("atoms", "spin"), [(WATER, 0), (PEROXYL, 1)])
def test_exact_is_pyscfs_from_an_input_and_from_an_object(atoms, spin):
    mf, expected = whole(atoms, spin=spin)
    from_input = dmet_mpi.run(molecule(atoms, "exact", spin=spin))
    for result in (from_input, dmet_mpi.from_pyscf(mf, theory="ccsd(t)", accuracy="exact")):
        assert result.correlation_energies == pytest.approx(expected, abs=3e-7)
        assert result.energy == pytest.approx(
            mf.e_tot + expected["ccsd"] + expected["triples"], abs=3e-7
        )
    for theory in ("mp2", "ccsd"):
        result = dmet_mpi.from_pyscf(mf, theory=theory, accuracy="tight")
        assert result.energy == pytest.approx(mf.e_tot + expected[theory], abs=1e-5)
        assert result.correlation_energies["triples"] is None


def test_an_ecp_and_a_lone_electron():
    keys = {"basis": "def2-svp", "ecp": "def2-svp"}
    found = dmet_mpi.run(molecule("I 0 0 0; H 0 0 1.61", "exact", frozen_core=False, **keys))
    assert found.correlation_energies == pytest.approx(
        whole("I 0 0 0; H 0 0 1.61", frozen=0, **keys)[1], abs=2e-5
    )
    atom = dmet_mpi.run(molecule("H 0 0 0", spin=1))
    assert list(atom.correlation_energies.values()) == pytest.approx([0, 0, 0], abs=1e-8)


@pytest.mark.parametrize("charge", [0, 1])
def test_the_fragments_give_each_part_within_its_bar(charge):
    atoms = "; ".join(CHAIN.split("; ")[:12])
    expected = whole(atoms, charge=charge, spin=charge)[1]
    result = dmet_mpi.run(molecule(atoms, merge=False, charge=charge, spin=charge))
    assert max(np.sum(each["orbitals"][-1][0]) for each in result.clusters) < 24
    assert result.correlation_energies["mp2"] == pytest.approx(expected["mp2"], abs=1e-6)
    for part, bar in result.error_estimates.items():
        error = abs(result.correlation_energies[part] - expected[part])
        assert error < 2 * bar < -0.02 * expected["ccsd"]


def test_distant_molecules_add_up_in_any_order(monkeypatch):
    """The chain is solved in fragments, and water whole."""
    monkeypatch.setattr(selection, "TRIVIAL", 0.01)
    far = "O 90 0 0.1173; H 90 0.7572 -0.4692; H 90 -0.7572 -0.4692"
    parts = [dmet_mpi.run(molecule(atoms, "loose")) for atoms in (CHAIN, far)]
    assert [len(each.clusters) > 1 for each in parts] == [True, False]
    atoms = np.random.default_rng(0).permutation(f"{CHAIN}; {far}".split("; "))
    both = dmet_mpi.run(molecule("; ".join(atoms), "loose"))
    assert both.energy == pytest.approx(sum(each.energy for each in parts), abs=3e-6)


@pytest.mark.parametrize("atoms", ["He 0 0 0; He 0 0 3", "He 0 0 0; ghost-He 0 0 1.5"])
def test_parts_that_only_the_correlation_joins_stay_together(atoms):
    mf, expected = whole(atoms, "aug-cc-pvdz")
    result = dmet_mpi.from_pyscf(
        mf, theory="ccsd(t)", accuracy="tight", correlation_fitting="free-atom"
    )
    assert result.correlation_energies == pytest.approx(expected, abs=2e-6)


@pytest.mark.parametrize(("atom", "spin"), [("H", 1), ("He", 0), ("N", 3), ("F", 1)])
def test_an_atom_without_room_for_an_excitation_has_no_correlation(atom, spin):
    result = dmet_mpi.run(molecule(f"{atom} 0 0 0", basis="sto-3g", spin=spin))
    assert result.energy == pytest.approx(result.mean_field_energy, abs=1e-9)


@pytest.mark.thorough
def test_a_scan_of_the_threshold_takes_new_clusters_and_bars_the_empty_ones():
    expected, scan = whole(WATER)[1], {"key": "bath.threshold", "values": [1e-5, 0.9]}
    fine, empty = dmet_mpi.run(molecule(WATER, theory="ccsd", merge=False) | {"scan": scan}).points
    assert fine.correlation_energies["ccsd"] == pytest.approx(expected["ccsd"], abs=1e-5)
    assert 1e-3 < abs(empty.correlation_energies["ccsd"] - expected["ccsd"]) < empty.error_estimate


def test_equivalent_fragments_share_a_cluster():
    tables = molecule(
        "; ".join(f"H 0 0 {1.1 * i - 0.3 * (i % 2)}" for i in range(12)), "loose", merge=False
    )
    tables["fragments"] = {"atoms_per_fragment": 2}
    shared, apart = (dmet_mpi.run(tables, overrides=[f"fragments.symmetry={x}"]) for x in (1, 0))
    assert (len(shared.clusters), len(apart.clusters)) == (3, 6)
    assert shared.energy == pytest.approx(apart.energy, abs=1e-6)


@pytest.mark.thorough
def test_a_scan_keeps_its_clusters_sizes_and_is_smooth(tmp_path):
    def frame(stretch):
        rows = (f"H {0.1 * (i % 5)} 0 {stretch * (1.1 * i - 0.3 * (i % 2))}" for i in range(12))
        return "\n".join(["12", "", *rows, ""])

    (tmp_path / "frames.xyz").write_text("".join(map(frame, np.linspace(1, 1.15, 5))))
    tables = molecule(None, "loose", "ccsd", merge=False) | {
        "scan": {"geometries": str(tmp_path / "frames.xyz")}
    }
    scan = dmet_mpi.run(tables, output=tmp_path / "out")
    assert len({str([each["orbitals"] for each in point.clusters]) for point in scan.points}) == 1
    exact = dmet_mpi.run(tables, overrides=["dmet.accuracy=exact"])
    errors = [a.energy - b.energy for a, b in zip(scan.points, exact.points, strict=True)]
    assert np.abs(np.diff(errors, 2)).max() < 2e-5
    again = dmet_mpi.run(json.loads((tmp_path / "out" / "results.json").read_text())["input"])
    assert again.points[-1].energy == pytest.approx(scan.points[-1].energy, abs=1e-7)


def test_a_stretched_bond_is_named():
    atoms = "N 0 0 0; N 0 0 1.7; H 0 0 7; H 0 0 7.74"
    (restricted,) = dmet_mpi.run(molecule(atoms, theory="ccsd")).warnings
    assert "amplitudes are large on atoms 0 (N), 1 (N) (T1" in restricted
    broken = dmet_mpi.run(molecule(atoms, theory="mp2"), overrides=["mean_field.method=uhf"])
    assert "spin contaminated" in broken.warnings[0] and "0 (N), 1 (N)," in broken.warnings[0]


@pytest.mark.thorough
@pytest.mark.mpi
def test_a_kill_loses_no_finished_cluster_and_ranks_change_nothing(launch, tmp_path, monkeypatch):
    source, atoms = tmp_path / "chain.toml", "; ".join(CHAIN.split("; ")[:12])
    source.write_text(
        f'[system]\nkind = "molecule"\nbasis = "6-31g"\natoms = "{atoms}"\n'
        "[fragments]\natoms_per_fragment = 2\n"
        '[dmet]\ntheory = "ccsd(t)"\naccuracy = "loose"\nmerge = false\n'
    )
    kill = faulty(fault(SOLVE, "send", "SIGKILL", 2))
    killed = launch(source, "--output=out", ranks=2, env=kill)
    done = int(re.findall(r"(\d+) of \d+ done.* left", killed.stdout)[-1])
    assert killed.returncode and done
    alone = dmet_mpi.run(source)
    solves = counting(monkeypatch, SOLVE)
    with pytest.raises(dmet_mpi.InputError, match="dmet.theory is"):
        dmet_mpi.run(source, overrides=["dmet.theory=ccsd"], output=tmp_path / "out", restart=True)
    for _ in range(2):
        dmet_mpi.run(source, output=tmp_path / "out", restart=True)
        assert len(solves) in (len(alone.clusters) - done, len(alone.clusters) - done - 1)
        assert results(tmp_path)["energy"] == pytest.approx(alone.energy, abs=1e-6)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["solver.method=ccsd(t)", "dmet.theory=null"], "solver.method: .*dmet.theory"),
        (["solver.method=fci"], "solver.method: has no effect"),
        (["fit.method=alm"], "fit.method: has no effect"),
        (
            ["dmet.accuracy=exact", "dmet.theory=null", "fit.method=alm"],
            "accuracy: .*needs dmet.theory",
        ),
        (["dmet.accuracy=exact", "bath.threshold=1e-4"], "bath.threshold: has no effect"),
        (["system.correlation_fitting=nonsense"], "system.correlation_fitting"),
        (
            ["system=null", "system.kind=hubbard", "system.shape=[6]", "system.U=1"],
            "dmet.theory: is for",
        ),
        (["solver.max_memory_gb=0.05"], "GB of memory"),
    ],
)
def test_keys_that_do_not_go_with_it(overrides, message):
    with pytest.raises(dmet_mpi.InputError, match=message):
        dmet_mpi.run(molecule(WATER), overrides=overrides)


def test_a_mean_field_that_is_no_stationary_determinant_is_refused():
    early = gto.M(atom=PEROXYL, basis="sto-3g", spin=1, verbose=0).UHF().run(max_cycle=1)
    with pytest.raises(dmet_mpi.DmetError, match="converged determinant"):
        dmet_mpi.from_pyscf(early, theory="ccsd", mean_field={"allow_unconverged": True})
