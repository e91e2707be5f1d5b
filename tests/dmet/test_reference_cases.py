"""Every case of tests/reference/cases; expected.json names the source of each value."""

import json
from pathlib import Path

import numpy as np
import pytest

import dmet_mpi
from dmet_mpi.errors import FitError

CASES = Path(__file__).parents[1] / "reference" / "cases"
EXPECTED = json.loads((CASES / "expected.json").read_text())
SLOW = ("hubbard_doped_gradient", *(f"h36_size{n}" for n in (1, 2, 4, 6, 9, 12, 18)))
TABLE_1 = [-0.52724, -0.51731, -0.51687, -0.51685]  # of the paper

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n in SLOW)) for n in EXPECTED]
)
def test_case(name):
    expected, result = EXPECTED[name], dmet_mpi.run(CASES / f"{name}.toml")
    assert result.converged
    for key in expected.keys() & {"energy", "energy_per_site", "mean_field_energy"}:
        assert result.record[key] == pytest.approx(expected[key], abs=expected["tolerance"])
    first = expected.get("first_iterations", [])
    found = [each["energy_per_site"] or each["energy"] for each in result.iterations[: len(first)]]
    assert found == pytest.approx(first, abs=expected["tolerance"])
    if holes := expected.get("empty_below_fermi_level_counted_from_1"):
        assert result.holes == [holes, holes]
    if name.startswith("h36"):
        assert len(result.iterations) <= 15
        assert (result.verdict == "unmatched") == (name == "h36_size18")


@pytest.mark.parametrize(
    "method", ["alm", pytest.param("alm-gradient", marks=pytest.mark.slow), "cvx", "ls"]
)
def test_every_fit_gives_table_1(method):
    overrides = [f"fit.method={method}", "dmet.max_iterations=4"]
    result = dmet_mpi.run(CASES / "hubbard_half.toml", overrides=overrides)
    assert [round(each["energy_per_site"], 5) for each in result.iterations] == TABLE_1
    assert result.verdict == "aufbau"


def test_aufbau_fits_fail_openly_on_the_doped_lattice():
    with pytest.raises(FitError, match='"alm"'):
        dmet_mpi.run(CASES / "hubbard_doped.toml", overrides=["fit.method=cvx"])
    result = dmet_mpi.run(
        CASES / "hubbard_doped.toml", overrides=["fit.method=ls", "dmet.max_iterations=3"]
    )
    assert result.verdict == "unmatched" and result.mismatch > 1e-3  # the paper: 0.01 to 0.1
    assert any("mismatch" in warning for warning in result.warnings)


def test_the_lowest_branch_is_lower_than_the_papers():
    """0.9843597 is the paper's algorithm on this fit, from tests/reference/fits/index.json."""
    fits = {}
    for branch in ("paper", "lowest"):
        overrides = [f"fit.branch={branch}", "dmet.max_iterations=1"]
        fits[branch] = dmet_mpi.run(CASES / "hubbard_doped.toml", overrides=overrides).iterations[
            0
        ]["fits"][0]
        assert fits[branch]["mismatch"] < 1e-8
    assert fits["paper"]["objective"] == pytest.approx(0.9843597, abs=1e-5)
    assert fits["lowest"]["objective"] < 0.95


@pytest.mark.parametrize(
    "theta",
    [
        pytest.param(theta, marks=[pytest.mark.slow] * (k in (3, 5, 7)))
        for k, theta in enumerate(np.linspace(0, np.pi / 2, 9).round(3))
    ],
)
def test_h6_is_matched_at_every_angle(theta):
    rows = [
        (side * (0.5 + k * np.sin(theta)), k * np.cos(theta)) for side in (-1, 1) for k in range(3)
    ]
    atoms = "; ".join(f"H {x:.10f} {y:.10f} 0" for x, y in rows)
    result = dmet_mpi.run(CASES / "h6_theta0.4.toml", overrides=[f'system.atoms="{atoms}"'])
    assert result.converged and result.mismatch < 1e-8
    assert result.verdict == ("aufbau" if 0.1 < theta < 0.5 else "non-aufbau")  # as in the paper
