"""[active], against PySCF's CASCI in the same integrals and against its exact limits."""

from functools import cache

import numpy as np
import pytest
from pyscf import gto, lo, mcscf
from pyscf.tools import molden

import dmet_mpi
from dmet_mpi.report.results import read_results

WATER = "O 0 0 0.117; H 0 0.757 -0.469; H 0 -0.757 -0.469"
METHYLENE = "C 0 0 0.1; H 0 0.99 -0.33; H 0 -0.99 -0.33"
ETHANE = (
    "C 0 0 0; C 0 0 {0}; H 1.02 0 -0.38; H -0.51 0.88 -0.38; H -0.51 -0.88 -0.38; "
    "H -1.02 0 {1}; H 0.51 0.88 {1}; H 0.51 -0.88 {1}"
)
ETHYLENE = "C .667 0 0; C -.667 0 0; H 1.23 .92 0; H 1.23 -.92 0; H -1.23 .92 0; H -1.23 -.92 0"
AUXILIARY = "def2-universal-jkfit"  # for both the mean field and the correlation, as PySCF has one

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")


def molecule(active, atoms=WATER, basis="6-31g", **system):
    system = {"kind": "molecule", "atoms": atoms, "basis": basis, **system}
    system |= {"density_fitting": AUXILIARY, "correlation_fitting": AUXILIARY}
    return {"system": system, "active": active, "dmet": {"accuracy": "exact"}}


def mean_field(atoms=WATER, basis="6-31g", spin=0):
    mol = gto.M(atom=atoms, basis=basis, spin=spin, verbose=0)
    return (mol.ROHF() if spin else mol.RHF()).density_fit(AUXILIARY).run(conv_tol=1e-12)


@cache
def whole(theory, **keys):
    tables = molecule(None, **keys) | {"dmet": {"theory": theory, "accuracy": "exact"}}
    del tables["active"]
    return dmet_mpi.run(tables).energy


@pytest.mark.parametrize("theory", ["mp2", "ccsd(t)"])
@pytest.mark.parametrize("region", [{"atoms": [1]}, {"orbitals": "O 2p"}])
def test_the_environments_own_theory_changes_nothing(region, theory):
    result = dmet_mpi.run(molecule(region | {"solver": theory, "environment": theory}))
    assert result.energy == pytest.approx(whole(theory), abs=1e-9)


@pytest.mark.parametrize(
    ("environment", "keys"),
    [("hf", {}), ("mp2", {}), ("ccsd(t)", {}), ("mp2", {"atoms": METHYLENE, "spin": 2})],
)
def test_with_all_orbitals_the_energy_is_the_solvers(environment, keys):
    tables = molecule({"atoms": "0-2", "solver": "ccsd", "environment": environment}, **keys)
    result = dmet_mpi.run(tables | {"bath": {"threshold": 1e-14}})
    assert result.energy == pytest.approx(whole("ccsd", **keys), abs=1e-7)


@cache
def pyscf_states(atoms, reference, spin):
    mf = mean_field(atoms, "sto-3g", reference)
    valence = mf.mol.nelectron - 2
    casci = mcscf.CASCI(mf, 6, ((valence + spin) // 2, (valence - spin) // 2))
    casci.fix_spin_(1.0, spin / 2 * (spin / 2 + 1)).fcisolver.set(nroots=8, conv_tol=1e-12)
    return casci.run()


@pytest.mark.parametrize(
    ("atoms", "reference", "spin"),
    [(WATER, 0, 0), (WATER, 0, 2), (METHYLENE, 2, 2), (METHYLENE, 2, 0)],
)
@pytest.mark.parametrize("environment", ["hf", "mp2"])
def test_all_of_a_minimal_basis_gives_pyscfs_states(atoms, reference, spin, environment):
    casci = pyscf_states(atoms, reference, spin)
    energies = casci.e_tot[:3]
    active = {"atoms": "0-2", "environment": environment, "spin": spin, "roots": 3}
    result = dmet_mpi.run(molecule(active, atoms, "sto-3g", spin=reference))
    assert result.energy == pytest.approx(energies[0], abs=2e-7)
    assert result.active["excitation_energies"] == pytest.approx(
        energies[1:] - energies[0], abs=2e-7
    )
    assert result.active["spin_squares"] == pytest.approx([spin / 2 * (spin / 2 + 1)] * 3, abs=1e-5)
    occupations = np.linalg.eigvalsh(casci.fcisolver.make_rdm1(casci.ci[0], 6, casci.nelecas))
    assert result.active["natural_occupations"] == pytest.approx(occupations[::-1], abs=1e-4)


def test_the_cluster_is_pyscfs_iaos_with_their_bath(tmp_path):
    """The bath is built here from the density, and the cluster is solved by PySCF's CASCI."""
    mf, labels = mean_field(), ["O 2py", "1 H 1s"]
    overlap, mol = mf.get_ovlp(), mf.mol
    iaos = lo.orth.vec_lowdin(lo.iao.iao(mol, mf.mo_coeff[:, :5]), overlap)
    region = mf.mo_coeff.T @ overlap @ iaos[:, lo.iao.reference_mol(mol).search_ao_label(labels)]
    occupied, virtual = (
        mf.mo_coeff[:, part] @ np.linalg.svd(region[part])[0] for part in (slice(5), slice(5, None))
    )
    expected = mcscf.CASCI(mf, 4, 4).kernel(np.hstack([occupied[:, ::-1], virtual]))[0]
    tables = molecule({"orbitals": labels, "environment": "hf"}, frozen_core=False)
    result = dmet_mpi.run(tables, output=tmp_path, overrides=["output.files=molden"])
    assert result.energy == pytest.approx(expected, abs=1e-7)
    assert result.active["labels"] == ["0 O 2py", "1 H 1s"]
    assert "O 2py: 0 O 2py" in (tmp_path / "run.log").read_text()
    natural = molden.load(str(tmp_path / "natural.molden"))[3]
    assert natural == pytest.approx(result.active["natural_occupations"], abs=1e-4)


def test_labels_skip_the_frozen_core_and_an_ecp(tmp_path):
    """Each named orbital lies mostly on PySCF's functions of that angular part and atom."""
    atoms, keys = "Cl 0 0 0; I 0 0 2.32", {"ecp": "def2-svp"}
    active = {"orbitals": ["Cl 3px", "I 5py"], "solver": "hf", "environment": "hf"}
    tables = molecule(active, atoms, "def2-svp", **keys) | {"output": {"files": ["molden"]}}
    assert dmet_mpi.run(tables, output=tmp_path).active["labels"] == ["0 Cl 3px", "1 I 5py"]
    mol, _, orbitals, *_ = molden.load(str(tmp_path / "active.molden"))
    shares = np.sum(orbitals * (mol.intor("int1e_ovlp") @ orbitals), axis=1)
    for label in ("Cl.*px", "I.*py"):
        assert shares[mol.search_ao_label(label)].sum() == pytest.approx(1, abs=0.05)


def test_unrestricted_fci_of_two_electrons_is_ccsd():
    """Stretched H2 breaks its spin symmetry, and beside it one spin's cluster is the larger."""
    keys = {"atoms": "H 0 0 0; H 0 0 1.0; H 0 0 30", "spin": 1}
    tables = molecule({"atoms": [0, 2], "environment": "ccsd"}, **keys)
    result = dmet_mpi.run(tables | {"mean_field": {"method": "uhf"}})
    assert result.active["solver_energy"] < -1e-2
    assert result.correlation_energies["active"] == pytest.approx(0, abs=1e-7)


@pytest.mark.thorough
def test_a_bond_breaks_smoothly_and_a_failing_environment_warns(tmp_path):
    lengths = (1.5, 2.0, 2.5, 3.0, 3.5)
    frames = ("8\n\n" + ETHANE.format(r, r + 0.38).replace("; ", "\n") + "\n" for r in lengths)
    (tmp_path / "curve.xyz").write_text("".join(frames))
    scan = {"scan": {"geometries": str(tmp_path / "curve.xyz")}}
    for environment, smooth in (("hf", 5), ("mp2", 3)):
        tables = molecule(
            {"orbitals": ["C 2s", "C 2pz"], "environment": environment}, None, "sto-3g"
        )
        points = dmet_mpi.run(tables | scan).points
        assert (np.diff([point.energy for point in points[:smooth]]) > 0).all()
        warns = [any("theory breaks down" in w for w in each.warnings) for each in points]
        assert not warns[0] and all(warns[smooth:])
    assert points[-1].active["natural_occupations"][2:4] == pytest.approx([1, 1], abs=0.2)


def test_a_crystal_of_distant_molecules_has_the_molecules_term():
    atoms, active = "H 0 0 0; H 0 0 1.2", {"atoms": [0, 1], "environment": "hf", "roots": 2}
    alone = dmet_mpi.run(molecule(active, atoms, "sto-3g")).active
    cell = {"kind": "crystal", "cell": (7 * np.eye(3)).tolist(), "kmesh": [1, 1, 1]}
    found = dmet_mpi.run({"system": cell | {"atoms": atoms, "basis": "sto-3g"}, "active": active})
    # What is left is the interaction of each transition dipole with its images.
    assert found.active["solver_energy"] == pytest.approx(alone["solver_energy"], rel=0.1)
    assert found.energy == found.mean_field_energy + found.active["solver_energy"]


def test_a_region_in_domains_has_the_term_that_it_has_without():
    tables = molecule(
        {"orbitals": "0 C 2pz", "environment": "ccsd"}, ETHANE.format(1.5, 1.88), "sto-3g"
    )
    tables |= {"bath": {"threshold": 1e-2}}
    plain, local = (
        dmet_mpi.run(tables | {"dmet": {"accuracy": "loose", "domains": each}}).active
        for each in (False, True)
    )
    assert local["cluster"] == plain["cluster"]
    assert local["solver_energy"] == pytest.approx(plain["solver_energy"], abs=1e-6)


@pytest.mark.dmrg
@pytest.mark.parametrize(("spin", "roots"), [(0, 1), (2, 2)])
def test_dmrg_gives_the_states_of_fci(spin, roots):
    pytest.importorskip("block2")
    atoms = "; ".join(f"H 0 {0.3 * (k % 2)} {1.2 * k}" for k in range(8))
    exact, dmrg = (
        dmet_mpi.run(
            molecule({"atoms": "0-7", "solver": x, "spin": spin, "roots": roots}, atoms, "sto-3g")
        )
        for x in ("fci", "dmrg")
    )
    assert dmrg.energy == pytest.approx(exact.energy, abs=1e-6)
    for key in ("excitation_energies", "natural_occupations"):
        assert dmrg.active[key] == pytest.approx(exact.active[key], abs=1e-4)


@pytest.mark.thorough
@pytest.mark.mpi
def test_two_ranks_give_one_ranks_energy_and_a_restart_keeps_it(launch, tmp_path):
    (tmp_path / "in.toml").write_text(
        f'[system]\nkind = "molecule"\natoms = "{WATER}"\nbasis = "6-31g"\n'
        "[bath]\nthreshold = 3e-2\n"
        '[active]\norbitals = ["1 H"]\nenvironment = "ccsd"\n[output]\nfiles = ["fcidump"]\n'
    )
    expected = dmet_mpi.run(tmp_path / "in.toml").energy
    assert launch("in.toml", ranks=2).returncode == 0
    assert read_results(tmp_path / "in.out")["energy"] == pytest.approx(expected, abs=1e-6)
    again = dmet_mpi.run(tmp_path / "in.toml", output=tmp_path / "in.out", restart=True)
    assert again.energy == pytest.approx(expected, abs=1e-6) and "active.fcidump" in again.files
    with pytest.raises(dmet_mpi.InputError, match="active.solver is 'ccsd', but 'fci'"):
        dmet_mpi.run(
            tmp_path / "in.toml",
            output=tmp_path / "in.out",
            restart=True,
            overrides=["active.solver=ccsd"],
        )


@pytest.mark.parametrize(
    ("active", "message"),
    [
        ({"solver": "fci"}, "active: name the region"),
        ({"atoms": [3]}, "active.atoms: 'atom 3' names none of the 3 atoms"),
        ({"orbitals": "Fe 3d"}, "active.orbitals: 'Fe 3d' names none"),
        ({"orbitals": "O 1s"}, "matches no valence orbital; .* there are 2s, 2p"),
        ({"orbitals": "oxygen p"}, "is no label"),
        ({"orbitals": [99]}, "there is no 99"),
        ({"atoms": [0], "spin": 1}, "active.spin: .*even"),
        ({"atoms": [0], "solver": "ccsd", "roots": 2}, 'only "fci" and "dmrg"'),
    ],
)
def test_bad_keys_are_named(active, message):
    with pytest.raises(dmet_mpi.InputError, match=message):
        dmet_mpi.run(molecule(active))


def test_a_cluster_beyond_fci_or_without_the_states_is_refused():
    with pytest.raises(dmet_mpi.InputError, match="cluster of 23 orbitals needs.*dmrg"):
        dmet_mpi.run(
            molecule({"atoms": "0-2"}, basis="cc-pvdz") | {"bath": {"threshold": 1e-12}},
            overrides=["solver.max_memory_gb=2"],
        )
    with pytest.raises(dmet_mpi.DmetError, match="only 3 states of this spin; lower active.roots"):
        dmet_mpi.run(molecule({"atoms": [1], "roots": 4}))


@pytest.mark.parametrize(
    ("atoms", "basis", "labels", "bath"),
    [
        (ETHYLENE, "cc-pvdz", ["C 2pz"], {"threshold": 1e-4}),  # 38 orbitals
        (ETHANE.format(1.5, 1.88) + "; Ne 9 0 0; O 0 9 0; C 0 9 1.1", "6-31g", ["C", "O"], {}),
    ],
)
def test_a_cluster_beyond_fci_is_refused_before_the_mean_field(atoms, basis, labels, bath):
    tables = molecule({"orbitals": labels}, atoms, basis) | {"bath": bath}
    tables |= {"solver": {"max_memory_gb": 16}}
    with pytest.raises(dmet_mpi.InputError, match="orbitals needs.*may be larger"):
        dmet_mpi.run(tables)


@pytest.mark.parametrize("atom", [0, 1])
def test_a_grown_cluster_too_large_for_fci_is_refused_before_the_mean_field(atom, monkeypatch):
    """The true clusters have 57 and 50 orbitals."""
    monkeypatch.setattr("dmet_mpi.systems.dense.DenseHamiltonian.mean_field", None)
    tables = molecule({"atoms": [atom]}, "O 0 0 0; H 0.757 0 -0.586; H -0.757 0 -0.586", "cc-pvtz")
    with pytest.raises(dmet_mpi.InputError, match="active: its cluster of"):
        dmet_mpi.run(tables, overrides=["bath.threshold=1e-5", "solver.max_memory_gb=8"])


def test_a_check_knows_that_a_pi_system_has_no_bath(launch, tmp_path):
    """Twelve orbitals fit, and the 24 of a region with a whole bath would not."""
    turns = np.exp(2j * np.pi * np.arange(12) / 12)
    ring = (f"{x} {z.real} {z.imag} 0" for x, r in (("C", 2.7), ("H", 3.8)) for z in r * turns)
    (tmp_path / "in.toml").write_text(
        f'[system]\nkind = "molecule"\natoms = "{"; ".join(ring)}"\nbasis = "sto-3g"\n'
        '[active]\norbitals = ["C 2pz"]\n[solver]\nmax_memory_gb = 2\n'
    )
    done = launch("in.toml", "--check")
    assert done.returncode == 0 and "about 12 orbitals" in done.stdout


@pytest.mark.parametrize(
    ("atoms", "size"), [("Be 0 0 0", 5), ("Li 0 0 0; H 0 0 1.6", 6), ("Mg 0 0 0", 8)]
)
def test_with_their_empty_shells_atoms_are_all_of_a_minimal_basis(atoms, size):
    mf = mean_field(atoms, "sto-3g")
    expected = mcscf.CASCI(mf, size, mf.mol.nelectron - 2 * (mf.mol.nao - size)).kernel()[0]
    active = {"atoms": list(range(mf.mol.natm)), "environment": "hf"}
    result = dmet_mpi.run(molecule(active, atoms, "sto-3g"))
    assert result.energy == pytest.approx(expected, abs=1e-7)


def test_an_empty_shell_is_the_correlating_one_in_a_large_basis():
    """PySCF's CASSCF has the best 2p shell. The lowest virtual orbitals are far more diffuse."""
    mf = mean_field("Be 0 0 0", "aug-cc-pvdz")
    casscf = mcscf.CASSCF(mf, 4, 2)
    p_shell = [k for k in range(2, 12) if abs(mf.mo_coeff[:4, k]).max() < 1e-8][:3]
    best = casscf.kernel(casscf.sort_mo([1, *p_shell], base=0))[0] - mf.e_tot
    active = {"orbitals": ["Be 2s", "Be 2p"], "environment": "hf"}
    result = dmet_mpi.run(molecule(active, "Be 0 0 0", "aug-cc-pvdz"))
    assert result.active["solver_energy"] == pytest.approx(best, rel=0.05)


@pytest.mark.parametrize(
    ("atoms", "keys", "label"),
    [
        ("Pd 0 0 0", {"basis": "def2-svp", "ecp": "def2-svp"}, "Pd 5s"),
        ("Zn 0 0 0", {"basis": "6-31g"}, "Zn 4px"),
        ("Na 0 0 0; H 0 0 1.9", {"basis": "lanl2dz", "ecp": {"Na": "lanl2dz"}}, "Na 3py"),
    ],
)
def test_an_empty_shell_adds_a_virtual_orbital(atoms, keys, label):
    active = {"orbitals": [label], "solver": "hf", "environment": "hf"}
    found = dmet_mpi.run(molecule(active, atoms, **keys)).active
    assert (found["labels"], found["cluster"]) == ([f"0 {label}"], [[0, 1]])
    with pytest.raises(dmet_mpi.InputError, match="matches no valence orbital"):
        dmet_mpi.run(molecule(active | {"empty_shells": False}, atoms, **keys))


def test_a_mix_of_solvers_over_fragments_warns():
    system = {"kind": "molecule", "atoms": WATER, "basis": "sto-3g"}
    tables = {"system": system, "fragments": {"atoms": [[0], [1, 2]]}, "fit": {"method": "none"}}
    warnings = dmet_mpi.run(tables, solver=["ccsd", "mp2"]).warnings
    assert any("overcorrelate" in each for each in warnings)
