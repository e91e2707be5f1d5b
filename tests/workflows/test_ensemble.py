"""Files of conformers."""

import numpy as np
import pytest
from ase.io import write
from scipy.spatial.transform import Rotation

import dmet_mpi
from dmet_mpi.properties.ensemble import are_conformers
from dmet_mpi.report.plots.draw import draw_folder
from studies.complexes import chain, flat, stacked

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")


def butanes(*torsions):
    return [chain("HCCCCH", [180, each, 180]) for each in torsions]


@pytest.mark.parametrize(
    "frames, expected",
    [
        (butanes(180, 65), True),
        (butanes(180, 65, -65), True),
        ([chain("HOCCH", [x, 180]) for x in (180, 60)], True),
        (butanes(*range(0, 181, 30)), False),
        ([chain("HOCCH", [x, 180]) for x in range(0, 181, 30)], False),
        ([stacked(flat("C2H4"), flat("H2O"), height) for height in (3, 4, 6, 10)], False),
    ],
)
def test_conformers_are_told_from_a_curve_however_they_are_turned(frames, expected):
    turns = Rotation.random(len(frames), random_state=0).as_matrix()
    assert are_conformers(np.array([each.positions for each in frames]) @ turns) == expected


@pytest.mark.thorough
def test_the_ranking_does_not_depend_on_the_order(tmp_path):
    """The weights are Boltzmann's, with kT = 0.5925 kcal/mol."""
    frames, rankings = [chain("HOCCH", [x, 180]) for x in (180, 60)], []
    for name, ordered in (("forward", frames), ("back", frames[::-1])):
        write(tmp_path / f"{name}.xyz", ordered, format="xyz")
        tables = {
            "system": {"kind": "molecule", "basis": "6-31g"},
            "dmet": {"theory": "ccsd", "accuracy": "loose", "merge": False},
            "scan": {"geometries": str(tmp_path / f"{name}.xyz")},
        }
        rankings.append(dmet_mpi.run(tables, output=tmp_path / name).ensemble["ranking"])
    (lowest, upper), (_, other) = rankings
    assert upper["frame"] == 1 - other["frame"] and upper["error_estimate"] > 0
    assert upper["energy"] == pytest.approx(other["energy"], abs=1e-9)
    ratio = np.exp(-627.5095 * upper["energy"] / 0.5925)
    assert (lowest["weight"], upper["weight"]) == pytest.approx(
        np.array([1, ratio]) / (1 + ratio), abs=1e-4
    )
    assert tmp_path / "back" / "scan.png" in draw_folder(tmp_path / "back")
