"""The cases of tests/reference/properties, whose expected.json names the source of each value."""

import json
from pathlib import Path

import pytest

import dmet_mpi

CASES = Path(__file__).parents[1] / "reference" / "properties"
EXPECTED = json.loads((CASES / "expected.json").read_text())


@pytest.mark.thorough
@pytest.mark.parametrize("name", EXPECTED)
def test_a_dipole_and_an_excitation_from_clusters(name):
    case = EXPECTED[name]
    record = dmet_mpi.run(CASES / case["input"]).record
    for key, value in case["expect"].items():
        found = record
        for part in key.split("."):
            found = found[int(part) if part.isdigit() else part]
        assert found == pytest.approx(value, abs=case["tolerance"]), key
