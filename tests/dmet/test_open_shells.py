"""Small lattices whose Fermi level is degenerate, or nearly so."""

import numpy as np
import pytest

import dmet_mpi

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")


def run(system, tile, **tables):
    return dmet_mpi.run(
        {"system": {"kind": "hubbard"} | system, "fragments": {"shape": tile}} | tables
    )


def test_projected_at_a_large_twist():
    """Exact diagonalisation gives -0.5769 a site."""
    result = run({"shape": [10], "U": 4, "twist": [0.9]}, [2], fit={"method": "projected"})
    assert result.converged and result.energy_per_site == pytest.approx(-0.5769, abs=0.015)


def test_the_impurity_fit_of_an_open_shell_has_a_determinant():
    """Exact diagonalisation gives -15.7446."""
    result = run({"shape": [4, 4], "U": 4, "electrons": 14}, [2, 2], fit={"region": "impurity"})
    assert result.converged and result.energy == pytest.approx(-15.7446, rel=0.025)
    assert np.allclose(result.density @ result.density, result.density)


def test_the_impurity_fit_at_a_tiny_interaction():
    """The free electrons have -56, and U adds between 0 and U / 4 a site."""
    tables = {"fit": {"region": "impurity"}, "mean_field": {"method": "rhf"}}
    result = run({"shape": [6, 6], "U": 0.1}, [2, 2], **tables)
    assert result.converged and result.energy_per_site == pytest.approx(-56 / 36 + 0.025, abs=0.005)
