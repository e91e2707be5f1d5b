"""The pictures of an output folder: that they are drawn, and that they show the right thing."""

import json

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from matplotlib.image import imread

import dmet_mpi
from dmet_mpi.errors import InputError
from dmet_mpi.report.plots import curves as plot_curves
from dmet_mpi.report.plots import occupations as plot_occupations
from dmet_mpi.report.plots import ranks as plot_ranks
from dmet_mpi.report.plots import sites as plot_sites
from dmet_mpi.report.plots.draw import draw_folder
from dmet_mpi.solvers import solver_class

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.errors.DmetWarning")

OF_A_RUN = {
    "convergence.png",
    "occupations.png",
    "lattice.png",
    "ranks.png",
    "bands.png",
    "order.png",
}
ONE_SHOT = {"fit": {"method": "none"}}


def lattice(shape, **tables):
    return {
        "system": {"kind": "hubbard", "shape": shape, "U": 8},
        "mean_field": {"method": "uhf"},
        "fragments": {"shape": [2 if length == max(shape) else 1 for length in shape]},
        **tables,
    }


def iteration(occupations, verdict="non-aufbau"):
    return {"occupations": [occupations], "fits": [{"verdict": verdict}], "verdict": verdict}


def hole_rows(figure):
    """The orbitals at which the rendered first panel has the colour of a hole."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1, :, :3] / 255
    rows, columns = np.nonzero(np.abs(pixels - to_rgb(plot_occupations.HOLE)).max(axis=2) < 0.03)
    axes = figure.axes[0]
    inside = rows > axes.get_window_extent().y0  # the legend is below
    return axes.transData.inverted().transform(np.c_[columns, rows + 0.5][inside])[:, 1]


@pytest.mark.thorough
def test_command_draws_a_finished_run_without_a_display(launch, tmp_path):
    dmet_mpi.run(lattice([6]), output=tmp_path / "out")
    done = launch("plot", "out", env={"DISPLAY": None, "MPLBACKEND": "TkAgg"})
    assert done.returncode == 0, done.stderr
    assert {line.removeprefix("out/") for line in done.stdout.split()} == OF_A_RUN
    assert all(imread(tmp_path / "out" / name).std() > 0.05 for name in OF_A_RUN)


def test_a_run_does_not_import_matplotlib(launch):
    script = (
        f"import sys, dmet_mpi; dmet_mpi.run({lattice([6])}); print('matplotlib' in sys.modules)"
    )
    assert launch.python("-c", script).stdout.strip() == "False"


def test_a_one_shot_molecule_is_drawn(tmp_path):
    system = {"kind": "molecule", "atoms": "Li 0 0 0; H 0 0 1.6", "basis": "sto-3g"}
    source = {"system": system, "fragments": {"atoms_per_fragment": 1}, **ONE_SHOT}
    result = dmet_mpi.run(source, output=tmp_path)
    assert {path.name for path in draw_folder(tmp_path)} == OF_A_RUN - {"bands.png", "order.png"}
    bars = plot_sites.figure(result.record, "").axes[0].patches
    assert sum(bar.get_height() for bar in bars) == pytest.approx(4, abs=1e-6)


@pytest.mark.parametrize("status", ["running", "stopped", "failed"])
def test_an_unfinished_run_says_so(status):
    record = dmet_mpi.run(lattice([6], dmet={"max_iterations": 1})).record | {"status": status}
    figure = plot_curves.run_convergence(record)
    assert status in figure.get_suptitle()
    assert figure.axes[0].lines[0].get_ydata().tolist() == [record["energy_per_site"]]
    assert figure.axes[0].get_ylabel() == "energy per site / t"


@pytest.mark.parametrize(("shape", "layers"), [([6, 4], 1), ([6, 1, 4], 1), ([4, 2, 2], 2)])
def test_maps_show_the_checkerboard_of_an_antiferromagnet(shape, layers):
    record = dmet_mpi.run(lattice(shape, **ONE_SHOT)).record
    images = [image for axes in plot_sites.figure(record, "").axes for image in axes.images]
    assert len(images) == 2 * layers
    spin = np.array([image.get_array() for image in images[layers:]])
    assert spin.shape[2] == shape[0]  # the first axis runs to the right
    staggered = spin * (-1) ** np.indices(spin.shape).sum(axis=0)
    assert abs(staggered.mean()) > 0.5 and np.ptp(staggered) < 1e-4


@pytest.mark.parametrize(("norb", "hole"), [(36, 12), (3600, 1795), (3600, 200)])
def test_one_hole_is_visible_at_its_place(norb, hole):
    occupations = (np.arange(1, norb + 1) <= norb // 2 + 1).astype(float)
    occupations[hole - 1] = 0
    rows = hole_rows(plot_occupations.figure([iteration(occupations)], [1], "x"))
    assert len(rows) > 100 and np.abs(rows - hole).max() < max(0.51, norb / 300)


def test_an_aufbau_profile_shows_no_hole():
    occupations = (np.arange(3600) < 1600).astype(float)
    assert not len(hole_rows(plot_occupations.figure([iteration(occupations, "aufbau")], [1], "x")))


@pytest.mark.thorough
def test_a_scan_with_a_failed_point_and_changing_spin_is_drawn(tmp_path):
    source = lattice([10], scan={"key": "system.electrons", "values": [10, 8, 9, 6]}, **ONE_SHOT)
    source["system"]["U"] = 1
    del source["mean_field"]

    class Failing(solver_class("fci")):
        def rdm2(self, *arguments):
            if self.impurity.mean_field_rdm1[0, 0, 0] == pytest.approx(0.4, abs=0.01):
                raise RuntimeError("with 8 electrons")
            return super().rdm2(*arguments)

    result = dmet_mpi.run(source, output=tmp_path, solver=Failing)
    assert result.points[1].status == "failed"
    assert {path.name for path in draw_folder(tmp_path)} == OF_A_RUN ^ {"scan.png", "bands.png"}
    record = json.loads((tmp_path / "results.json").read_text())
    for index, point in enumerate(record["points"]):
        point["occupation_changed"] = index == 3
    lines = {line.get_label(): line for line in plot_curves.scan_curve(record).axes[0].lines}
    expected = np.array([point.energy_per_site for point in result.points], dtype=float)
    np.testing.assert_array_equal(lines["DMET"].get_ydata(), expected)
    assert lines["mean field"].get_ydata()[0] == result.points[0].mean_field_energy / 10
    assert lines["failed"].get_xdata()[0] == 8
    assert lines["occupation changed"].get_xdata().tolist() == [6]


def test_time_per_rank_follows_a_restart_on_other_ranks():
    timings = {"embedding": 1.0, "impurities": 5.0, "fit": 2.0, "total": 8.0}
    iterations = [{"rank_seconds": seconds, "timings": timings} for seconds in ([5.0], [4.0, 3.0])]
    expected = [[9, 3], [2, 1], [4, 0], [1, 4]]
    np.testing.assert_allclose(plot_ranks.seconds_by_rank(iterations), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "cannot read"),
        ("{", "not a results file"),
        ('{"iterations": [], "status": "failed"}', "no finished iteration"),
        ('{"points": [], "status": "running"}', "no finished iteration"),
        ('{"iterations": [{}]}', "complete results"),
    ],
)
def test_a_folder_with_nothing_to_draw_is_refused(tmp_path, content, message):
    if content:
        (tmp_path / "results.json").write_text(content)
    with pytest.raises(InputError, match=message):
        draw_folder(tmp_path)
    assert not list(tmp_path.glob("*.png"))
