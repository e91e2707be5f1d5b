"""The directions of forces, counted against the normal modes in the character tables."""

import numpy as np
import pytest
from ase import build
from molecule_samples import molecule


@pytest.mark.parametrize(
    ("name", "decimals", "modes"),
    [
        ("C6H6", 10, 2),
        ("C6H6", 5, 2),
        ("C6H6", 3, 15),  # rounding keeps only the inversion, under which 15 of 30 modes are even
        ("CH4", 6, 1),
        ("NH3", 6, 2),
        ("NH3", 3, 6),
        ("CO2", 6, 1),
        ("HCN", 6, 2),
        ("H2CO", 6, 3),
    ],
)
def test_symmetry_counts_as_far_as_the_digits_give_it(name, decimals, modes):
    atoms = build.molecule(name)
    atoms.rotate(37, (1, 2, 3))
    system = molecule(list(zip(atoms.symbols, atoms.positions.round(decimals), strict=True)))[1]
    found = system.symmetry.displacements([], None)
    directions = found.directions().reshape(len(found), -1)
    np.testing.assert_allclose(directions @ directions.T, np.eye(modes), atol=1e-10)
