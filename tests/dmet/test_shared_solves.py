"""Symmetry saves solves and changes no result: the reference is the same run without it."""

import numpy as np
import pytest

import dmet_mpi

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")

AMMONIA = "N 0 0 0.1; " + "; ".join(
    f"H {0.94 * np.cos(a):.12f} {0.94 * np.sin(a):.12f} -0.27"
    for a in 2 * np.pi * np.arange(3) / 3 + 0.2
)
CHAIN = "; ".join(f"H 0 0 {z}" for z in range(8))
STRETCHED = "; ".join(f"H 0 0 {2 * z}" for z in range(8))


def hubbard(shape, fragments, method="uhf", **system):
    system = {"kind": "hubbard", "shape": shape, "U": 4, **system}
    return {"system": system, "mean_field": {"method": method}, "fragments": fragments}


def molecule(atoms, size, basis="sto-3g", method="rhf", **tables):
    system = {"kind": "molecule", "atoms": atoms, "basis": basis}
    return {
        "system": system,
        "mean_field": {"method": method},
        "fragments": {"atoms_per_fragment": size},
        **tables,
    }


TIGHT = ["dmet.max_iterations=3", "solver.tolerance=1e-10", "solver.electron_tolerance=1e-9"]
ONE_SHOT_CCSD = {"solver": {"method": "ccsd"}, "fit": {"method": "none"}}
SYSTEMS = {
    "plaquettes": (hubbard([4, 4], {"shape": [2, 2]}), 1),
    "two kinds of bond": (hubbard([4, 4], {"shape": [2, 1]}), 1),
    "sublattices": (hubbard([4, 6], {"shape": [1, 1]}), 1),
    "antiperiodic": (hubbard([8], {"shape": [2]}, "rhf", boundary="antiperiodic"), 1),
    "antiperiodic plane": (
        hubbard([4, 4], {"shape": [2, 1]}, boundary=["antiperiodic", "periodic"]),
        1,
    ),
    "cylinder": (hubbard([4, 4], {"shape": [1, 2]}, boundary=["open", "periodic"]), 4),
    "cube": (hubbard([4, 2, 2], {"shape": [2, 1, 1]}), 1),
    "interleaved": (hubbard([8], {"orbitals": [[0, 3], [2, 5], [4, 7], [1, 6]]}), 1),
    "mapped onto itself": (hubbard([8], {"orbitals": [[0, 4], [1, 5], [2, 6], [3, 7]]}), 1),
    "unequal": (hubbard([8], {"orbitals": [[0], [1, 2, 3], [4], [5, 6, 7]]}) | ONE_SHOT_CCSD, 2),
    "mirror": (molecule(CHAIN, 2), 2),
    "mirror broken by spin": (molecule(STRETCHED, 2, method="uhf"), 4),
    "almost a mirror": (molecule(CHAIN + ".001", 2), 4),
    "a solver breaks it": (molecule(CHAIN, 2, solver={"method": ["fci", "fci", "fci", "hf"]}), 4),
    "rotation of p shells": (molecule(AMMONIA, 1, "6-31g**", **ONE_SHOT_CCSD), 2),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_symmetry_changes_only_the_number_of_solves(name):
    tables, n_classes = SYSTEMS[name]
    shared, separate = (
        dmet_mpi.run(tables, overrides=[f"fragments.symmetry={flag}", *TIGHT])
        for flag in ("true", "false")
    )
    assert len(shared.iterations[-1]["impurities"]) == n_classes
    assert len(separate.iterations[-1]["impurities"]) == len(separate.fragments)
    assert shared.energy == pytest.approx(separate.energy, abs=1e-6)
    assert shared.rdm1 == pytest.approx(separate.rdm1, abs=1e-6)
    assert shared.density == pytest.approx(separate.density, abs=1e-6)
    for key in ("populations", "double_occupancy", "fragment_energies"):
        assert shared.observables[key] == pytest.approx(separate.observables[key], abs=1e-6)
