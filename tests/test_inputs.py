"""The shipped inputs, and the studies that are run from them."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import dmet_mpi
from dmet_mpi.input import load_input
from dmet_mpi.input.formats.geometry.detection import read_geometry
from dmet_mpi.method.system import build_hamiltonian

ROOT = Path(__file__).parent.parent
INPUTS, CASES = ROOT / "inputs", ROOT / "tests" / "reference" / "cases"


@pytest.fixture
def studies(monkeypatch):
    """The package stays in the checkout; it is not installed."""
    monkeypatch.syspath_prepend(ROOT)
    import studies.__main__
    import studies.references

    return studies


@pytest.mark.parametrize("path", sorted(INPUTS.rglob("*.toml")), ids=lambda path: path.stem)
def test_every_input_is_commented_and_loads_without_a_warning(path):
    assert path.read_text().startswith("# ")
    warnings = [
        each for calculation in load_input(path).calculations for each in calculation.warnings
    ]
    assert not warnings


@pytest.mark.parametrize(
    ("name", "point", "case"),
    [
        ("hubbard_half", 0, "hubbard_half"),
        ("hubbard_half_u4", 0, "hubbard_half_u4"),
        ("hubbard_doped", 0, "hubbard_doped"),
        ("h36", 0, "h36_size3"),
        ("h36_sizes", 6, "h36_size12"),
        ("h6", 0, "h6_theta0.6"),
        ("h6_theta", 4, "h6_theta0.4"),
    ],
)
def test_inputs_of_the_paper_are_the_reference_cases(name, point, case):
    ours = load_input(INPUTS / f"{name}.toml").calculations[point]
    (theirs,) = load_input(CASES / f"{case}.toml").calculations
    assert build_hamiltonian(ours).fingerprint() == build_hamiltonian(theirs).fingerprint()
    np.testing.assert_array_equal(ours.fragments, theirs.fragments)
    for table in ("mean_field", "solver", "fit", "dmet"):
        assert getattr(ours.settings, table) == getattr(theirs.settings, table)


def test_frames_are_what_their_comments_say():
    for frame in read_geometry(INPUTS / "h6_theta.xyz"):
        theta, bonds = float(frame.parameters["theta"]), np.diff(frame.coordinates, axis=0)
        np.testing.assert_allclose(np.linalg.norm(bonds, axis=1), 1, atol=1e-9)
        np.testing.assert_allclose(bonds[[0, 1, 3, 4], 0], np.sin(theta), atol=1e-6)
    for frame in read_geometry(INPUTS / "h10_curve.xyz"):
        np.testing.assert_allclose(
            np.diff(frame.coordinates[:, 2]), float(frame.parameters["spacing"])
        )


@pytest.mark.parametrize("basis", ["sto-3g", "6-31g", "cc-pvdz"])
@pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")
def test_water_cannot_be_matched_and_converges_with_a_warning(basis, studies):
    overrides = [f"system.basis={basis}"]
    with pytest.warns(dmet_mpi.DmetWarning, match="mismatch.*eigenvalues"):
        result = dmet_mpi.run(INPUTS / "water.toml", overrides=overrides)
    whole = studies.references.whole_ccsd(INPUTS / "water.toml", *overrides)  # PySCF's
    assert result.converged and result.verdict == "unmatched"
    assert abs(result.energy - whole["ccsd"]) < 0.1 * (whole["rhf"] - whole["ccsd"])


@pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")
@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * (path.stem == "benzene"))
        for path in sorted(INPUTS.glob("molecules/*.toml"))
    ],
)
def test_ordinary_molecules_converge_and_are_accurate_on_request(path, studies):
    """Against PySCF's CCSD of the whole molecule, which two equal halves give exactly."""
    result, whole = dmet_mpi.run(path), studies.references.whole_ccsd(path)
    assert result.converged and not result.iterations[-1]["level_shift"]
    assert result.mean_field_energy == pytest.approx(whole["rhf"], abs=1e-7)
    if path.stem in ("nitrogen", "oxygen"):
        assert result.energy == pytest.approx(whole["ccsd"], abs=1e-6)
    accurate = dmet_mpi.run(path, overrides=["fragments=null", "dmet.accuracy=normal"])
    allowed = max(0.01 * (whole["rhf"] - whole["ccsd"]), 1.6e-3)
    assert accurate.energy == pytest.approx(whole["ccsd"], abs=allowed)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")
def test_a_fit_that_keeps_losing_its_branch_is_shifted_and_converges():
    dimer = INPUTS / "molecules" / "water_dimer.toml"
    result = dmet_mpi.run(dimer, overrides=["system.basis=6-31g"])
    assert result.converged and result.iterations[-1]["level_shift"]
    for fragment in map(np.array, result.fragments):
        block = np.ix_(fragment, fragment)
        assert result.density[0][block] == pytest.approx(result.rdm1[0][block], abs=1e-7)


def test_bethe_energy_has_the_published_values(studies):
    energies = [studies.exact.bethe_energy(u) for u in (4, 8)]
    assert energies == pytest.approx([-0.573729, -0.327531], abs=1e-6)


@pytest.mark.thorough
def test_every_task_of_the_studies_is_a_valid_input_with_a_name_of_its_own(studies):
    tasks = {task for study in studies.__main__.STUDIES.values() for task in study.tasks}
    assert len({task.name for task in tasks}) == len(tasks)
    for task in (task for task in tasks if not task.function):
        assert load_input(INPUTS / f"{task.source}.toml", task.arguments).calculations


@pytest.mark.thorough
def test_runner_skips_what_is_done_redoes_what_changed_and_reports_failures(studies, tmp_path):
    runner, folder = studies.runner, studies.runner.Folder(tmp_path)
    task = runner.dmet("a", "hubbard_chain", "scan=null", "system.U=0")
    bad = runner.dmet("b", "hubbard_chain", "system.U=nonsense", "scan=null")
    assert runner.run_all([task, bad], folder, 2) == [bad]
    log = (tmp_path / "a" / "run.log").read_text()
    assert runner.run_all([task], folder, 2) == []
    assert (tmp_path / "a" / "run.log").read_text() == log
    assert folder[task]["energy_per_site"] == pytest.approx(-4 / np.pi, abs=1e-4)
    changed = runner.dmet("a", "hubbard_chain", "scan=null", "system.U=0", "system.t=2")
    assert runner.run_all([changed], folder, 2) == []
    assert folder[changed]["energy_per_site"] == pytest.approx(-8 / np.pi, abs=1e-4)


def test_validation_page_shows_exactly_the_figures_in_docs():
    page = (ROOT / "docs" / "validation.md").read_text()
    figures = list((ROOT / "docs" / "figures").glob("*.png"))
    assert set(re.findall(r"\(figures/(.*?)\)", page)) == {path.name for path in figures}
    assert sum(path.stat().st_size for path in figures) < 1.5e6


def test_a_study_saves_all_its_tables_and_updates_only_what_the_page_shows(
    studies, tmp_path, monkeypatch
):
    page, figures, output = tmp_path / "page.md", tmp_path / "figures", tmp_path / "out"
    page.write_text("<!-- table shown -->\nold\n<!-- end -->\n")
    figures.mkdir()
    output.mkdir()
    (figures / "shown.png").touch()
    drawn = {"shown": Figure(figsize=(1, 1)), "other": Figure(figsize=(1, 1))}
    report = studies.runner.Report({"shown": "new", "other": "long"}, drawn)
    monkeypatch.setattr(studies.docs, "PAGE", page)
    monkeypatch.setattr(studies.docs, "FIGURES", figures)
    monkeypatch.setattr(
        studies.__main__, "STUDIES", {"a": studies.runner.Study([], lambda _: report)}
    )
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setattr("sys.argv", ["studies", "--update-docs", "--output", str(output)])
    assert studies.__main__.main() == 0
    assert page.read_text() == "<!-- table shown -->\n\nnew\n\n<!-- end -->\n"
    assert [path.read_bytes() for path in figures.iterdir()] == [
        (output / "shown.png").read_bytes()
    ]
    assert (output / "other.md").read_text() == "long\n" and (output / "other.png").exists()


def test_each_place_of_the_validation_page_is_named_in_a_study(studies):
    source = "".join(path.read_text() for path in (ROOT / "studies").glob("*.py"))
    places = studies.markdown.places(studies.docs.PAGE)
    assert places and [name for name in places if f'"{name}": ' not in source] == []


@pytest.mark.slow
def test_a_killed_study_resumes_to_the_same_tables(launch, tmp_path):
    arguments = ("-m", "studies", "--only", "exact", "--output")
    env = {"PYTHONPATH": ROOT}
    calm = launch.python(*arguments, "calm", env=env)
    job = launch.start(*arguments, "killed", env=env)
    launch.wait_until(job, (tmp_path / "killed" / "chain4" / "point_002").exists)
    launch.kill(job)
    assert not json.loads((tmp_path / "killed" / "chain4" / "task.json").read_text())["done"]
    resumed = launch.python(*arguments, "killed", env=env)
    assert calm.returncode == resumed.returncode == 0
    assert "Bethe ansatz" in calm.stdout
    assert resumed.stdout.splitlines()[:-1] == calm.stdout.splitlines()[:-1]
