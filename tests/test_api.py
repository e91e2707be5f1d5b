"""The Python interface, the refusals before any work, and the results' documentation."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from pyscf import dft, fci, gto, scf

import dmet_mpi

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")

DOCS = Path(__file__).parents[1] / "docs"
H6 = "H 0 0 0; H 0 0 0.9; H 0 0.2 2.0; H 0 0 2.9; H 0.1 0 4.0; H 0 0 4.8"
PAIRS = [[0, 1], [2, 3], [4, 5]]
RING = {"kind": "hubbard", "shape": [10], "U": 4}


def tables(**system):
    return {
        "system": {"kind": "molecule", "atoms": H6, "basis": "sto-3g", **system},
        "fragments": {"atoms": PAIRS},
    }


def mole(**keys):
    return gto.M(atom=H6, basis="sto-3g", verbose=0, **keys)


@pytest.mark.parametrize(
    ("make", "system", "keys"),
    [
        (lambda: scf.RHF(mole()), {}, {}),
        (lambda: scf.UHF(mole(charge=1, spin=1)), {"charge": 1, "spin": 1}, {}),
        (lambda: scf.RHF(mole()).density_fit(), {"density_fitting": True}, {}),
        (lambda: scf.RHF(mole()), {"localization": "iao"}, {"localization": "iao"}),
    ],
)
def test_from_pyscf_gives_the_inputs_energy(make, system, keys):
    result = dmet_mpi.from_pyscf(make().run(conv_tol=1e-12), atoms=PAIRS, solver="fci", **keys)
    assert result.converged
    assert result.energy == pytest.approx(dmet_mpi.run(tables(**system)).energy, abs=2e-6)


def test_rohf_in_halves_gives_full_ci():
    mf = scf.ROHF(mole(spin=2)).run()
    result = dmet_mpi.from_pyscf(mf, atoms_per_fragment=3, fit="none")
    assert result.energy == pytest.approx(fci.FCI(mf).kernel()[0], abs=1e-7)


def test_a_solver_of_ones_own():
    sizes = []

    def own(h1, eri, nelec):
        sizes.append(norb := h1.shape[-1])
        energy, vector = fci.direct_spin1.kernel(h1[0], eri[0], norb, nelec)
        rdm1, rdm2 = fci.direct_spin1.make_rdm12(vector, norb, nelec)
        return energy, rdm1[None] / 2, rdm2[None]

    result = dmet_mpi.from_pyscf(
        scf.RHF(mole()).run(conv_tol=1e-12), atoms=PAIRS, solver=["fci", own, "fci"]
    )
    assert set(sizes) == {4}
    assert result.energy == pytest.approx(dmet_mpi.run(tables()).energy, abs=2e-6)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"atoms": [[0, 1], [1, 2]]}, "fragments.atoms"),
        ({"atoms": PAIRS, "solver": "fic"}, "fci"),
        ({"atoms": PAIRS, "solver": [len, len]}, "2 solvers are given for 3"),
        ({"atoms": PAIRS, "localization": "boys"}, "localization"),
        ({"atom": PAIRS}, "atoms"),
        ({"atoms": PAIRS, "restart": True}, "output"),
    ],
)
def test_bad_arguments_raise(keys, message):
    with pytest.raises(dmet_mpi.InputError, match=message):
        dmet_mpi.from_pyscf(scf.RHF(mole()).run(), **keys)


def test_kohn_sham_is_refused():
    with pytest.raises(dmet_mpi.InputError, match="Kohn-Sham"):
        dmet_mpi.from_pyscf(dft.RKS(mole()), atoms=PAIRS)


@pytest.mark.parametrize("method", ["rhf", "uhf"])
def test_a_ring_as_fcidump_gives_the_lattices_energy(method, tmp_path):
    lines = ["&FCI NORB=10, NELEC=10, MS2=0 /"]
    for i in range(1, 11):
        lines += [f"4.0 {i} {i} {i} {i}", f"-1.0 {i} {i % 10 + 1} 0 0"]
    (tmp_path / "ring").write_text("\n".join(lines))
    shared = {"mean_field": {"method": method}, "fragments": {"orbitals_per_fragment": 2}}
    from_file = dmet_mpi.run({"system": {"kind": "fcidump", "file": tmp_path / "ring"}, **shared})
    assert from_file.energy == pytest.approx(
        dmet_mpi.run({"system": RING, **shared}).energy, abs=1e-5
    )


def test_update_fock_ends_with_the_fock_matrix_of_the_fitted_density():
    frozen, updated = (
        dmet_mpi.run(tables(), overrides=[f"dmet.update_fock={flag}"]) for flag in ("false", "true")
    )
    mf = scf.RHF(mole())
    values, vectors = np.linalg.eigh(mf.get_ovlp())
    local = vectors / np.sqrt(values) @ vectors.T
    fock = local @ mf.get_fock(dm=2 * local @ updated.density[0] @ local) @ local
    assert updated.converged
    assert updated.fock[0] == pytest.approx(fock, abs=1e-5)
    assert np.abs(frozen.fock[0] - fock).max() > 1e-3


def test_an_impurity_too_large_is_refused_before_any_work(tmp_path):
    large = {
        "system": {"kind": "hubbard", "shape": [12, 12], "U": 4},
        "fragments": {"shape": [4, 3]},
    }
    with pytest.raises(dmet_mpi.InputError, match=r'24 orbitals.* GB.*"ccsd" or "dmrg"'):
        dmet_mpi.run(large, output=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_an_unconverged_run_returns_with_a_warning():
    with pytest.warns(dmet_mpi.DmetWarning, match="dmet.max_iterations"):
        assert not dmet_mpi.run(tables(), overrides=["dmet.max_iterations=2"]).converged


def test_every_result_key_is_documented(tmp_path):
    scan = {"system": RING, "fragments": {"shape": [2]}, "scan": {"key": "system.U", "values": [2]}}
    dmet_mpi.run(scan, output=tmp_path)
    record = json.loads((tmp_path / "results.json").read_text())
    point = record["points"][0]
    iteration = point["iterations"][0]
    tables_ = (
        record,
        point,
        point["observables"],
        iteration,
        iteration["timings"],
        iteration["fits"][0],
        iteration["impurities"][0],
    )
    documented = set(re.findall(r"`(\w+)`", (DOCS / "results.md").read_text()))
    assert {key for table in tables_ for key in table} - documented == set()


def test_a_run_imports_only_what_it_needs():
    script = (
        "import sys, dmet_mpi\n"
        "assert 'numpy' not in sys.modules\n"
        f"dmet_mpi.run({{'system': {RING}, 'fragments': {{'shape': [2]}}}})\n"
        "print(*sorted({'mpi4py', 'pyscf', 'matplotlib', 'h5py'} & sys.modules.keys()))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=120
    )
    assert (done.returncode, done.stdout.strip()) == (0, ""), done.stderr


def test_tight_tolerances_get_accurate_solves():
    tight = ["dmet.density_tolerance=0", "dmet.max_iterations=15"]
    result = dmet_mpi.run({"system": RING, "fragments": {"shape": [2]}}, overrides=tight)
    assert result.iterations[-1]["solver_tolerance"] == result.input["solver"]["tolerance"]
    assert "noise of the solves" in result.warnings[-1]
