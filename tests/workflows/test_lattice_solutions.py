"""The right state of a lattice: stability, the search over starts, branches, and the series."""

import csv
import json

import numpy as np
import pytest

import dmet_mpi
from dmet_mpi.dmet import stopping
from dmet_mpi.errors import InputError, LaunchError
from dmet_mpi.input.reader import load_input
from dmet_mpi.numerics.arnoldi import rightmost
from dmet_mpi.report.plots.draw import draw_folder
from dmet_mpi.systems.lattice.fragment_series import cut_share, rising_shapes

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")

OVER_IMPURITY = {"fit": {"region": "impurity"}, "bath": {"interacting": False}}


def hubbard(shape, U, tile, system=(), **tables):
    keys = {"kind": "hubbard", "shape": shape, "U": U, **dict(system)}
    return {"system": keys, "fragments": {"shape": tile}} | tables


@pytest.mark.parametrize("largest", [0.4, 0.99, 1.1, 3.0])
def test_arnoldi_finds_on_which_side_numpys_largest_eigenvalue_lies(largest):
    random = np.random.default_rng(3)
    modes = np.eye(40) + 0.05 * random.normal(size=(40, 40))
    matrix = modes * [largest, -1.5, *random.uniform(-0.3, 0.3, 38)] @ np.linalg.inv(modes)
    value, mode = rightmost(matrix.dot, random.normal(size=40), 1.02)
    assert (value > 1.02) == (largest > 1.02)
    assert largest < 1 or abs(mode @ modes[:, 0]) > 0.9


@pytest.mark.parametrize("tables", [{}, OVER_IMPURITY], ids=["blocks", "impurity"])
def test_a_paramagnet_in_which_moments_grow_is_left_for_the_neel_state(tables, tmp_path):
    def run(start, **more):
        keys = {"method": "uhf", "start": start}
        system = {"kind": "lattice", "name": "honeycomb", "shape": [8, 8], "U": 6}
        own = {"system": system, "fragments": {"shape": [1, 1]}, "mean_field": keys}
        return dmet_mpi.run(own | tables, **more)

    ordered, left = run("neel"), run("paramagnetic", output=tmp_path)
    verdicts = [each["stability"] for each in left.iterations if each["stability"]]
    assert verdicts == ["unstable", "stable"] and left.converged
    assert left.energy_per_site == pytest.approx(ordered.energy_per_site, abs=2e-5)
    assert "unstable" in (tmp_path / "run.log").read_text()
    held = run("paramagnetic", overrides=["dmet.stability=false"], output=tmp_path / "held")
    assert held.converged and held.observables["staggered_magnetization"] < 1e-3
    tested = run(
        "paramagnetic", overrides=["dmet.stability=true"], output=tmp_path / "held", restart=True
    )
    assert tested.energy_per_site == pytest.approx(ordered.energy_per_site, abs=2e-5)


@pytest.mark.thorough
def test_the_seed_does_not_decide_the_pairing():
    """LeBlanc et al., PRX 5, 041041, have 0.0517. A solution with 0.018 is stable too."""
    system, keys = {"t_prime": -0.2, "filling": 0.8}, {"pairing": "d", "pairing_seed": 0.02}
    result = dmet_mpi.run(hubbard([40, 40], 8, [2, 2], system, mean_field=keys))
    assert result.observables["pairing"] == pytest.approx(0.0517, abs=0.012)


def test_another_fit_takes_over_from_one_that_does_not_settle(monkeypatch):
    tables = hubbard([8, 8], 4, [2, 1], {"filling": 0.875}, mean_field={"start": "neel"})
    direct = dmet_mpi.run(tables | {"fit": {"region": "impurity"}})
    monkeypatch.setattr(stopping.StoppingRule, "has_stalled", lambda _, x: len(x.iterations) == 3)
    result = dmet_mpi.run(tables)
    assert result.converged and result.verdict == "least-squares"
    assert result.energy_per_site == pytest.approx(direct.energy_per_site, abs=1e-4)
    assert any('began again with fit.region = "impurity"' in each for each in result.warnings)
    assert not dmet_mpi.run(tables | {"fit": {"method": "alm"}}).converged


@pytest.mark.thorough
def test_a_search_lists_the_distinct_solutions_and_is_read_back(tmp_path):
    """At t' = 0.8 t the couplings J' > J / 2 favour columns over the Neel state."""
    tables = hubbard([8, 8], 10, [2, 2], {"t_prime": 0.8}, mean_field={"start": "search"})
    result = dmet_mpi.run(tables, output=tmp_path)
    solved = [each for each in result.solutions if each["status"] == "converged"]
    assert solved[0]["order"] == "antiferromagnetic" and "Néel" in [x["order"] for x in solved]
    assert result.energy_per_site == min(x["energy_per_site"] for x in solved if not x["refits"])
    neel = dmet_mpi.run(tables | {"mean_field": {"start": "neel"}})
    (listed,) = [each for each in solved if "neel" in each["starts"]]
    assert listed["energy_per_site"] == pytest.approx(neel.energy_per_site, abs=1e-5)
    again = dmet_mpi.run(result.input, output=tmp_path, restart=True)
    assert again.solutions == result.solutions and draw_folder(tmp_path)


@pytest.mark.mpi
@pytest.mark.thorough
def test_the_starts_of_a_doped_lattice_run_side_by_side(launch, tmp_path):
    (tmp_path / "a.toml").write_text(
        '[system]\nkind = "hubbard"\nshape = [8, 4]\nU = 8\nfilling = 0.75\n[fragments]\n'
        'shape = [2, 1]\n[mean_field]\nstart = "search"\n[fit]\nregion = "impurity"\n'
    )
    job = launch("a.toml", ranks=2)
    assert job.returncode == 0 and "Side by side" in job.stdout, job.stderr
    solutions = json.loads((tmp_path / "a.out/results.json").read_text())["solutions"]
    starts = {name for each in solutions for name in each["starts"]}
    assert starts >= {"paramagnetic", "neel", "stripe_4", "spiral"}


@pytest.mark.thorough
def test_a_scan_follows_both_sides_of_a_jump(tmp_path):
    """The Neel state and the columns are both stable around J' = J / 2."""
    scan = {"key": "system.t_prime", "values": [0.2, 0.4, 0.6, 0.9, 1.0]}
    tables = hubbard([8, 8], 12, [2, 2], scan=scan)
    result = dmet_mpi.run(tables, output=tmp_path)
    branches = {(x["direction"], x["value"]): x for x in result.branches}
    assert branches["backward", 0.6]["order"] == "antiferromagnetic"
    neel = hubbard([8, 8], 12, [2, 2], {"t_prime": 0.9}, mean_field={"start": "neel"})
    expected = dmet_mpi.run(neel).energy_per_site
    assert branches["forward", 0.9]["energy_per_site"] == pytest.approx(expected, abs=1e-5)
    assert dmet_mpi.run(tables, output=tmp_path, restart=True).branches == result.branches
    with open(tmp_path / "scan.csv") as file:
        assert all(float(row["order_parameter"]) > 0.3 for row in csv.DictReader(file))
    assert tmp_path / "order.png" in draw_folder(tmp_path)


@pytest.mark.parametrize(
    ("name", "shapes", "share"),
    [
        ("chain", [(2,), (4,), (6,)], 1 / 6),
        ("square", [(2, 1), (2, 2), (3, 2)], 5 / 12),
        ("honeycomb", [(1, 1), (2, 1), (3, 1)], 4 / 9),
    ],
)
def test_the_series_has_the_tiles_that_cut_the_fewest_bonds(name, shapes, share):
    """Counted by hand."""
    tables = {"system": {"kind": "lattice", "name": name}, "dmet": {"accuracy": "normal"}}
    model = load_input(tables).calculations[0].data
    assert rising_shapes(model, 6) == shapes
    assert cut_share(model, shapes[-1]) == pytest.approx(share)


@pytest.mark.parametrize(
    ("system", "exact"),
    [
        (
            {"kind": "lattice", "name": "chain", "shape": [240], "boundary": "antiperiodic"},
            -0.573729,
        ),
        pytest.param({"kind": "hubbard"}, -0.8603, marks=pytest.mark.thorough),
    ],
    ids=["Lieb and Wu", "AFQMC of LeBlanc et al."],
)
def test_a_model_alone_gives_the_infinite_lattice_within_the_bar(system, exact, tmp_path):
    tables = {"system": system | {"U": 4}, "dmet": {"accuracy": "loose"}}
    result = dmet_mpi.run(tables, output=tmp_path)
    assert abs(result.energy_per_site - exact) < result.extrapolation["error"] < 0.03
    assert dmet_mpi.run(result.input, output=tmp_path, restart=True).energy == result.energy
    assert tmp_path / "scan.png" in draw_folder(tmp_path)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"fragments": {"shape": [2, 2]}}, "chooses a lattice's fragments"),
        ({"system": {"kind": "hubbard", "U": 4, "electrons": 30}}, "give system.filling"),
        ({"system": {"kind": "hubbard", "U": 4, "shape": [5, 5]}}, "two sizes"),
        ({"dmet": {}, "fragments": {"shape": [2, 2]}}, "system.shape: is missing"),
        ({"mean_field": {"start": "search", "period": 4}}, "chooses its own"),
    ],
)
def test_faults_are_named(tables, words):
    with pytest.raises(InputError, match=words):
        load_input({"system": {"kind": "hubbard", "U": 4}, "dmet": {"accuracy": "loose"}} | tables)


def test_a_search_does_not_restart_a_single_run_or_go_without_a_fit(tmp_path):
    dmet_mpi.run(hubbard([10], 4, [2]), output=tmp_path)
    search = hubbard([10], 8, [2], mean_field={"start": "search"})
    with pytest.raises(LaunchError, match="differs from this input"):
        dmet_mpi.run(search, output=tmp_path, restart=True)
    with pytest.raises(InputError, match="needs a fit"):
        dmet_mpi.run(search | {"fit": {"method": "none"}})
