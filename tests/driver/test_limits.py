"""Scans over lists, and the infinite system from them."""

import numpy as np
import pytest
from scipy.stats import linregress

import dmet_mpi
from dmet_mpi.errors import InputError
from dmet_mpi.report.plots.draw import draw_folder

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")
BETHE = -0.573729  # a site of the half-filled chain at U = 4 (Lieb and Wu, PRL 20, 1445)


def chain(length, U, scan, **tables):
    return {"system": {"kind": "hubbard", "shape": [length], "U": U}, "scan": scan, **tables}


@pytest.mark.thorough
def test_growing_fragments_extrapolate_to_the_bethe_ansatz(tmp_path):
    tables = chain(36, 4, {"key": "fragments.shape", "values": [[2], [4], [3]]})
    tables |= {"mean_field": {"start": "neel"}, "fit": {"region": "impurity"}}
    scan = dmet_mpi.run(tables, output=tmp_path)
    found, energies = scan.extrapolation, [point.energy_per_site for point in scan.points]
    line = linregress([1 / 2, 1 / 4, 1 / 3], energies)
    assert (found["energy"], found["fit_error"]) == pytest.approx(
        (line.intercept, line.intercept_stderr)
    )
    assert abs(found["energy"] - BETHE) < found["error"] < 0.01
    assert "scan.png" in [path.name for path in draw_folder(tmp_path)]
    assert dmet_mpi.run(scan.input, output=tmp_path, restart=True).extrapolation == found


def test_the_mean_over_twists_is_that_of_a_longer_chain(tmp_path):
    """Without interaction, 5 twists of 6 sites have the levels of a periodic chain of 30."""
    tables = chain(6, 0, {"twists": [5]}, fragments={"shape": [1]})
    scan = dmet_mpi.run(tables, output=tmp_path)
    levels = np.sort(-2 * np.cos(2 * np.pi * np.arange(30) / 30))
    assert scan.twist_average["energy"] == pytest.approx(levels[:15].sum() / 15, abs=1e-8)
    assert "scan.png" in [path.name for path in draw_folder(tmp_path)]


def test_points_that_have_not_converged_give_no_limit():
    tables = chain(12, 4, {"key": "fragments.shape", "values": [1, 2]}, dmet={"max_iterations": 1})
    scan = dmet_mpi.run(tables)
    assert scan.extrapolation is None and "no infinite system" in scan.warnings[-1]


def test_a_faulty_point_is_named_by_its_list():
    with pytest.raises(InputError, match=r"at fragments.shape = \[5\]"):
        dmet_mpi.run(chain(12, 4, {"key": "fragments.shape", "values": [[2], [5]]}))


def test_twists_that_symmetry_relates_give_no_error_bar():
    scan = dmet_mpi.run(chain(6, 2, {"twists": [2]}, fragments={"shape": [1]}))
    assert scan.twist_average["error"] is None and "no error bar" in scan.warnings[-1]


def test_a_ladder_is_extrapolated_along_its_length():
    scan = {"key": "fragments.shape", "values": [[1, 2], [2, 2]]}
    system = {"kind": "hubbard", "shape": [10, 2], "U": 4, "boundary": ["periodic", "open"]}
    found = dmet_mpi.run({"system": system, "scan": scan, "fit": {"method": "none"}})
    assert found.extrapolation["variable"] == "1/N"


def test_a_paired_point_does_not_inherit_the_normal_state():
    tables = chain(
        12, 2, {"key": "mean_field.pairing_seed", "values": [0, 0.3]}, fragments={"shape": [2]}
    )
    tables |= {"mean_field": {"pairing": "s"}}
    tables["system"] |= {"U": -3, "electrons": 6}
    normal, paired = (point.observables["pairing"] for point in dmet_mpi.run(tables).points)
    assert normal < 1e-4 < 0.1 < paired
