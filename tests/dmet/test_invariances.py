"""Changes of a system that physics cannot tell apart, which alone gives the expected values."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyscf import gto
from scipy.spatial.transform import Rotation

import dmet_mpi

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=3)
seeds = st.integers(1, 10**6)

# Each route leaves the number of electrons off in another way.
ROUTES = {
    "accuracy": {"accuracy": "loose", "bath": {"threshold": 1e-2}},
    "plain bath": {"solver": "ccsd", "fit": "none", "dmet": {"chemical_potential": False}},
    "chemical potential": {"solver": "ccsd", "fit": "none"},
}


def crooked_chain(seed, atoms=8):
    """Hydrogen atoms without any symmetry."""
    noise = np.random.default_rng(seed).uniform(-0.12, 0.12, (atoms, 3))
    return noise + np.outer(np.arange(atoms), [0, 0, 0.95])


def energies(points, route, charge=0, shift=0.0, order=None):
    order = np.arange(len(points)) if order is None else order
    atoms = [("H", at) for at in points[order]]
    mf = gto.M(atom=atoms, basis="sto-3g", charge=charge, spin=charge, verbose=0).HF()
    hcore = mf.get_hcore() + shift * mf.get_ovlp()
    mf.get_hcore = lambda *_: hcore
    fragments = np.argsort(order).reshape(-1, 2).tolist()
    result = dmet_mpi.from_pyscf(mf.run(conv_tol=1e-13), atoms=fragments, **ROUTES[route])
    return np.array([*result.energies.values(), result.error_estimate or 0.0])


@pytest.mark.parametrize("route", ROUTES)
@seeded
@given(seed=seeds, shift=st.sampled_from([20.0, -7.0]), charge=st.sampled_from([0, 1]))
def test_a_constant_potential_adds_n_times_itself(route, seed, shift, charge):
    plain, shifted = (energies(crooked_chain(seed), route, charge, c) for c in (0.0, shift))
    assert shifted - plain == pytest.approx((8 - charge) * shift * np.array([1, 1, 0]), abs=2e-7)


@pytest.mark.parametrize("keys", [[], ["bath.method=mp2", "dmet.chemical_potential=false"]])
def test_a_lattices_onsite_energy_adds_n_times_itself(keys):
    system = {"kind": "lattice", "name": "chain", "shape": [14], "U": 3, "electrons": 10}
    tables = {"system": system, "fragments": {"shape": [1]}, "fit": {"method": "none"}}
    keys = [*keys, "bath.threshold=1e-2"] if keys else keys
    plain, shifted = (
        dmet_mpi.run(tables, overrides=[*keys, f"system.onsite={c}"]) for c in (0, 30)
    )
    assert shifted.energies == pytest.approx(
        {k: e + 300 for k, e in plain.energies.items()}, abs=1e-7
    )
    assert shifted.error_estimate == pytest.approx(plain.error_estimate, abs=1e-7)


@seeded
@given(seed=seeds)
def test_a_rotation_and_the_order_of_the_atoms_change_nothing(seed):
    points, rng = crooked_chain(seed), np.random.default_rng(seed)
    turned = Rotation.from_rotvec(rng.normal(size=3)).apply(points) + rng.normal(size=3)
    expected = energies(points, "accuracy")
    assert energies(turned, "accuracy") == pytest.approx(expected, abs=2e-7)
    reordered = energies(points, "accuracy", order=rng.permutation(8))
    assert reordered == pytest.approx(expected, abs=2e-7)


def test_a_distant_ion_leaves_the_correlation_energy_alone():
    """Its potential is nearly constant over the molecule, and it has another Fermi level."""
    chain = "; ".join(f"H {x} {y} {z}" for x, y, z in crooked_chain(1))

    def correlation(atoms, charge):
        system = {"kind": "molecule", "atoms": atoms, "basis": "6-31g", "charge": charge}
        result = dmet_mpi.run(
            {"system": system, "dmet": {"accuracy": "loose"}, "bath": {"threshold": 1e-2}}
        )
        return result.energy - result.mean_field_energy

    apart = correlation(chain, 0) + correlation("Li 0 0 0", 1)
    assert correlation(f"{chain}; Li 30 0 3.3", 1) == pytest.approx(apart, abs=5e-6)
