"""The benchmarks run, judge by their rules and reach the docs. No test here looks at a clock."""

import json
import re
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT))  # the benchmarks are not installed with the package

from benchmarks import __main__ as command  # noqa: E402
from benchmarks import fits, one_core, ranks, report  # noqa: E402
from studies.markdown import places  # noqa: E402

QUICK = ["--quick", "--repeats", "1", "--no-peer"]


@pytest.fixture(autouse=True)
def output_in_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def page(tmp_path, monkeypatch):
    """The real page, after places for two parts that are quick to run."""
    copy = tmp_path / "performance.md"
    quick = (
        b"<!-- table fit-growth -->\n<!-- end -->\n<!-- table sizes-lattices -->\n<!-- end -->\n"
    )
    copy.write_bytes(quick + report.PAGE.read_bytes())
    monkeypatch.setattr(report, "PAGE", copy)
    return copy


@pytest.mark.slow
def test_one_core_runs_give_the_papers_energy(capsys):
    expected = json.loads((ROOT / "tests/reference/cases/expected.json").read_text())
    assert command.main(["one-core-half", *QUICK]) == 0
    out = capsys.readouterr().out
    energies = [float(each) for each in re.findall(r"\| (-0\.\d+) \|", out)]
    assert energies == pytest.approx([expected["hubbard_half"]["energy_per_site"]] * 3, abs=1e-6)
    assert "includes importing" not in out and "not at equal accuracy" not in out


@pytest.mark.mpi
@pytest.mark.slow
def test_two_ranks_give_one_ranks_energy(launch, monkeypatch, capsys):
    for name, value in launch.environment().items():
        monkeypatch.setenv(name, value)
    assert command.main(["ranks", *QUICK]) == 0
    out = capsys.readouterr().out
    assert "| 6x6, no symmetry |" in out and "extrapolated" in out and "other energy" not in out


@pytest.mark.slow
def test_the_growth_of_a_fit_is_measured(monkeypatch, capsys):
    monkeypatch.setattr(fits, "LENGTHS", (6,))
    assert command.main(["fit-growth", "--repeats", "1"]) == 0
    printed = capsys.readouterr().out
    assert "| aufbau |" in printed and "| non-aufbau |" in printed


def test_update_rewrites_its_own_table_alone(page, monkeypatch, capsys):
    monkeypatch.setitem(command.PARTS, "fit-growth", lambda bench: "| a table |")
    before = page.read_text(encoding="utf-8")
    assert command.main(["fit-growth", "--update-docs"]) == 0
    printed = capsys.readouterr().out.removeprefix("## fit-growth\n")
    assert "| a table |" in printed and "numpy" in printed
    head, marker, rest = before.partition("<!-- table fit-growth -->\n")
    assert page.read_text(encoding="utf-8") == head + marker + printed + rest[rest.index("<!--") :]


def test_a_failed_run_is_reported_and_stays_out_of_the_docs(page, capsys):
    before = page.read_bytes()
    assert command.main(["sizes-lattices", "--timeout", "0.001", "--update-docs"]) == 1
    assert "**failed**: not finished after 0.001 s" in capsys.readouterr().out
    assert page.read_bytes() == before


def test_a_table_without_a_place_goes_to_the_output_folder_alone(page, monkeypatch):
    monkeypatch.setitem(command.PARTS, "fits", lambda bench: "| a table |")
    before = page.read_bytes()
    assert command.main(["fits", "--update-docs"]) == 0
    assert Path("benchmark.out/fits.md").read_text(encoding="utf-8").startswith("| a table |")
    assert page.read_bytes() == before


def test_each_place_of_the_page_belongs_to_a_part():
    assert places(report.PAGE) and set(places(report.PAGE)) <= command.PARTS.keys()


@pytest.mark.parametrize(
    ("changes", "verdict"),
    [
        ({}, "met"),
        ({"cpu": 3.9}, "**missed**"),
        ({"energy": -1.001}, "**not at equal accuracy**"),
        ({"converged": False}, "**not at equal accuracy**"),
    ],
)
def test_a_ratio_counts_only_at_equal_accuracy(changes, verdict):
    ours = {
        "cpu": 1.0,
        "range": (1, 1),
        "runs": 1,
        "energy": -1.0,
        "converged": True,
        "n_iterations": 4,
    }
    run = ours | {"cpu": 5.0} | changes
    assert one_core.compare(one_core.Rival({}, 1e-6, target=4), run, ours)[-1] == verdict


def test_the_model_follows_amdahls_law_until_the_impurities_run_out():
    """1 s on the root, 64 s of integrals and 64 s in the solves of 16 impurities."""

    def run(n):
        silent = {"exchanges": 0, "cpu_seconds": [0] * n, "bytes_sent": [0] * n, "slowest": 64 / n}
        phases = {"integrals": silent | {"root_alone": 1}, "impurities": silent | {"root_alone": 0}}
        return {"phases": phases}

    assert ranks.modelled(run(4)) == 33
    assert ranks.extrapolated({4: run(4), 8: run(8)}, 16, 64) == pytest.approx(1 + 1 + 4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "part",
    [
        "fits",
        "warm-fits",
        "one-core",
        "sizes",
        "large-impurity",
        "properties-dipoles",
        "theory-waters",
        "theory-domains",
        "theory-two",
        "theory-many",
        "theory-mp2",
    ],
)
def test_the_other_parts_run_on_their_smallest_case(part, launch, monkeypatch, capsys):
    for name, value in launch.environment().items():
        monkeypatch.setenv(name, value)
    assert command.main([part, *QUICK]) == 0
    out = capsys.readouterr().out
    assert "| --- |" in out and "not converged" not in out and "not at equal accuracy" not in out
