"""All that release 0.1 offered, used as its docs describe. A name here changes only with an upgrade
step in CHANGELOG.md."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
from pyscf import fci, gto, scf

import dmet_mpi
from dmet_mpi import solvers
from dmet_mpi.solvers import (
    Impurity,
    Solution,
    Solver,
    SolverChoice,
    SolverOptions,
    WaveFunction,
    solver_class,
    spin_square,
)

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")

RELEASED = json.loads((Path(__file__).with_name("released.json")).read_text())
RING = {"system": {"kind": "hubbard", "shape": [10], "U": 2}, "fragments": {"shape": [2]}}
H6 = "; ".join(f"H 0 0 {z}" for z in range(6))


def pyscf_fci(h1, eri, nelec):
    norb = h1.shape[-1]
    energy, vector = fci.direct_spin1.kernel(h1[0], eri[0], norb, nelec)
    rdm1, rdm2 = fci.direct_spin1.make_rdm12(vector, norb, nelec)
    return energy, rdm1[None] / 2, rdm2[None]


class OwnSolver(Solver):
    guesses = []

    def solve(self, h1, guess: WaveFunction | None, tolerance, progress):
        progress("own solve")
        self.guesses.append(guess)
        assert self.options.max_iterations == 200 and self.impurity.restricted
        energy, rdm1, rdm2 = pyscf_fci(h1, self.impurity.eri, self.impurity.nelec)
        return Solution(energy=energy, rdm1=rdm1, wave_function={"rdm2": rdm2}, uncertainty=0.0)

    def rdm2(self, h1, solution, progress):
        return solution.wave_function["rdm2"]

    def diagnostics(self, h1, solution, progress):
        return [*super().diagnostics(h1, solution, progress), "a doubt of its own"]

    @classmethod
    def memory(cls, norb, nelec, restricted, options):
        return 2 * super().memory(norb, nelec, restricted, options)

    @classmethod
    def cost(cls, norb, nelec, restricted, options):
        return 2 * super().cost(norb, nelec, restricted, options)


def test_every_name_is_exported():
    for module, names in ((dmet_mpi, RELEASED["names"]), (solvers, RELEASED["solver_names"])):
        assert set(names) <= set(module.__all__)
        assert all(getattr(module, name) is not None for name in module.__all__)
    assert issubclass(dmet_mpi.InputError, dmet_mpi.DmetError)
    assert issubclass(dmet_mpi.InputError, ValueError)
    assert issubclass(dmet_mpi.DmetWarning, UserWarning)


@pytest.mark.parametrize("choice", [OwnSolver, pyscf_fci, ["fci"], "fci"])
def test_every_kind_of_solver_gives_the_released_energy(choice: SolverChoice, tmp_path):
    result = dmet_mpi.run(
        source=RING,
        comm=None,
        output=tmp_path,
        restart=False,
        overwrite=True,
        overrides=["system.U=2"],
        solver=choice,
        verbose=False,
    )
    assert isinstance(result, dmet_mpi.Result)
    assert result.energy == pytest.approx(RELEASED["ring_energy"], abs=1e-6)
    if choice is OwnSolver:
        assert "fragment 0: a doubt of its own" in result.warnings
        assert "rdm2" in OwnSolver.guesses[-1]
    with h5py.File(tmp_path / "checkpoint.h5") as file:
        for name in ("density", "rdm1", "fock", "potential"):
            assert getattr(result, name).shape == (1, 10, 10)
            np.testing.assert_array_equal(file["final"][name], getattr(result, name))


def test_a_solver_is_used_by_hand():
    """The Hubbard dimer at U = 8, whose ground state has (U - sqrt(U^2 + 16)) / 2."""
    h1, eri = np.array([[[0.0, -1], [-1, 0]]]), np.zeros((1, 2, 2, 2, 2))
    eri[0, 0, 0, 0, 0] = eri[0, 1, 1, 1, 1] = 8
    impurity = Impurity(
        h1=h1, eri=eri, nelec=(1, 1), n_fragment=1, mean_field_rdm1=np.full((1, 2, 2), 0.5)
    )
    for name in ("fci", "ccsd"):
        solver = solver_class(name)(impurity, SolverOptions(max_iterations=99, bond_dimension=9))
        solution = solver.solve(h1, None, 1e-9, print)
        assert solution.energy == pytest.approx((8 - np.hypot(8, 4)) / 2, abs=1e-8)
        rdm2 = solver.rdm2(h1, solution, print)
        assert spin_square(solution.rdm1, rdm2, np.eye(2)) == pytest.approx(0, abs=1e-7)
        assert solver.diagnostics(h1, solution, print) == [] and impurity.norb == 2


def test_a_subclass_of_a_shipped_solver_adds_its_doubts():
    class Doubtful(solver_class("fci")):
        def diagnostics(self, h1, solution, progress):
            return [*super().diagnostics(h1, solution, progress), "one more"]

    assert "fragment 0: one more" in dmet_mpi.run(RING, solver=Doubtful).warnings


def test_every_result_key_is_there(tmp_path):
    scan = dmet_mpi.run(RING | {"scan": {"key": "system.U", "values": [2]}}, output=tmp_path)
    record = json.loads((tmp_path / "results.json").read_text())
    point = record["points"][0]
    iteration = point["iterations"][-1]
    found = {
        "scan": record,
        "run": point,
        "timings": point["timings"],
        "observables": point["observables"],
        "iteration": iteration,
        "iteration timings": iteration["timings"],
        "fit": iteration["fits"][0],
        "impurity": iteration["impurities"][0],
    }
    for name, keys in RELEASED["result_keys"].items():
        assert set(keys) <= set(found[name]), name
    assert all(hasattr(scan.points[0], key) for key in RELEASED["result_keys"]["run"])
    header = (tmp_path / "scan.csv").read_text().splitlines()[0]
    assert header.startswith(RELEASED["scan_columns"])


@pytest.mark.parametrize("name", RELEASED["inputs"])
def test_an_input_with_every_key_keeps_its_energy_and_its_fingerprint(name, tmp_path, monkeypatch):
    """A restart compares the fingerprint, so a changed one would lock old checkpoints out."""
    case = RELEASED["inputs"][name]
    monkeypatch.chdir(tmp_path)
    lines = (f"4.0 {i} {i} {i} {i}\n-1.0 {i} {i % 6 + 1} 0 0" for i in range(1, 7))
    Path("ring").write_text("\n".join(["&FCI NORB=6, NELEC=6, MS2=0 /", *lines]))
    assert dmet_mpi.run(case["tables"], output="out").energy == pytest.approx(
        case["energy"], abs=1e-7
    )
    assert fingerprint("out") == case["fingerprint"]


def fingerprint(folder):
    with h5py.File(Path(folder, "checkpoint.h5")) as file:
        return json.loads(file["header"][()].tobytes())["fingerprint"]


def test_from_pyscf_takes_every_keyword(tmp_path):
    result = dmet_mpi.from_pyscf(
        mf=scf.RHF(gto.M(atom=H6, basis="sto-3g", verbose=0)).run(conv_tol=1e-12),
        atoms=[[0, 1], [2, 3], [4, 5]],
        symmetry=False,
        localization="meta-lowdin",
        pre_orthogonalization="none",
        solver={"method": "ccsd"},
        fit={"method": "cvx"},
        dmet={"max_iterations": 20},
        comm=None,
        output=tmp_path,
        restart=True,
        overwrite=False,
        verbose=False,
    )
    assert result.energy == pytest.approx(RELEASED["pyscf"]["energy"], abs=1e-6)
    assert fingerprint(tmp_path) == RELEASED["pyscf"]["fingerprint"]


def test_fit_density_has_every_field():
    fock = -np.eye(4, k=1) - np.eye(4, k=-1)
    problem = {"blocks": [[[0.6]], [[0.4]], [[0.5]], [[0.5]]], "fragments": [[0], [1], [2], [3]]}
    first = dmet_mpi.fit_density(fock=fock, n_occupied=2, method="ls", tolerance=1e-6, **problem)
    fit = dmet_mpi.fit_density(fock, n_occupied=2, previous=first, **problem)
    assert isinstance(fit, dmet_mpi.Fit) and all(hasattr(fit, key) for key in RELEASED["fit"])
    assert np.diag(fit.density) == pytest.approx([0.6, 0.4, 0.5, 0.5])
    assert fit.mo_energy == pytest.approx(np.linalg.eigvalsh(fock + fit.potential))
    paper = dmet_mpi.fit_density(fock, n_occupied=2, method="alm-gradient", max_outer=9, **problem)
    assert paper.verdict == "unmatched" and paper.warning


@pytest.mark.thorough
def test_every_flag_and_exit_code(launch, tmp_path):
    source = Path(__file__).with_name("inputs") / "scan.toml"
    one = [source, "--output", "out", "--set", "scan=null", "--set", "system.U=2"]
    assert launch(*one, "--check").returncode == 0
    assert launch(*one, "--set", "system.U=large").returncode == 2
    assert launch(*one, "--max-time", "00:00:00").returncode == 75
    assert launch(*one, "--overwrite", "--set", "dmet.max_iterations=1").returncode == 3
    assert launch(*one, "--restart").returncode == launch("plot", "out").returncode == 0
    assert (
        launch(
            *one, "--overwrite", "--set", "mean_field.max_iterations=1", "--set", "system.spin=2"
        ).returncode
        == 1
    )
    assert launch("--version").stdout.startswith("dmet_mpi ")
