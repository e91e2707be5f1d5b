"""Cases in which DMET must be exact, against PySCF or a formula for the whole system."""

import numpy as np
import pytest
from pyscf import cc, fci, gto, scf

import dmet_mpi
from dmet_mpi.dmet.baths.schmidt import SchmidtBath

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")

WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"
H5 = "H 0 0 0; H 0 0 1.0; H 0 0.3 2.1; H 0 0 3.0; H 0.2 0 4.2"


def molecule(atoms, fragments, solver, basis="sto-3g", fit="alm", **system):
    return {
        "system": {"kind": "molecule", "atoms": atoms, "basis": basis, **system},
        "fragments": {"atoms": fragments},
        "solver": {"method": solver},
        "fit": {"method": fit},
    }


def lattice(shape, tile, solver="fci", method="uhf", symmetry=True, **system):
    return {
        "system": {"kind": "hubbard", "shape": shape, **system},
        "mean_field": {"method": method},
        "fragments": {"shape": tile, "symmetry": symmetry},
        "solver": {"method": solver},
    }


def hartree_fock(atoms, basis="sto-3g", **keys):
    return scf.HF(gto.M(atom=atoms, basis=basis, verbose=0, **keys)).run(conv_tol=1e-12)


@pytest.mark.parametrize(
    "tables",
    [
        molecule(WATER, [[0], [1], [2]], "hf", basis="6-31g"),
        molecule(WATER, [[0, 2], [1]], "hf", charge=1, spin=1),
        molecule(H5, [[0, 3], [1], [2, 4]], "hf", spin=3),  # one beta electron: unequal baths
        molecule(H5, [[0, 3], [1], [2, 4]], "hf", spin=5),  # none: no bath at all
        lattice([6, 6], [2, 1], "hf", U=4),
        lattice([4, 4], [2, 2], "hf", U=6, boundary=["open", "antiperiodic"], t_prime=0.2),
        lattice([10], [2], "hf", "rhf", U=2),
    ],
)
def test_the_hf_solver_returns_the_mean_field(tables):
    result = dmet_mpi.run(tables)
    assert result.converged
    assert result.energy == pytest.approx(result.mean_field_energy, abs=1e-7)
    assert result.rdm1 == pytest.approx(result.density, abs=1e-6)


@pytest.mark.parametrize("solver", ["fci", "ccsd"])
@pytest.mark.parametrize("method", ["rhf", "uhf"])
def test_free_electrons_are_exact(solver, method):
    k = 2 * np.pi * np.arange(6) / 6
    band = -2 * np.add.outer(np.cos(k), np.cos(k)) - 4 * 0.1 * np.outer(np.cos(k), np.cos(k))
    result = dmet_mpi.run(lattice([6, 6], [2, 2], solver, method, U=0, t_prime=0.1, electrons=26))
    assert result.energy == pytest.approx(2 * np.sort(band.ravel())[:13].sum(), abs=1e-7)


@pytest.mark.parametrize("fragments", [[[0, 1, 2, 3, 4, 5]], [[0, 2, 4], [1, 3, 5]]])
@pytest.mark.parametrize(("charge", "spin"), [(1, 0), (0, 1)])
def test_one_fragment_or_two_halves_give_full_ci(fragments, charge, spin):
    atoms = H5 + "; He 0 2 2"
    exact = fci.FCI(hartree_fock(atoms, charge=charge, spin=spin)).kernel()[0]
    result = dmet_mpi.run(molecule(atoms, fragments, "fci", charge=charge, spin=spin))
    assert result.converged
    assert result.energy == pytest.approx(exact, abs=1e-7)


def test_one_fragment_gives_ccsd_with_its_dipole_and_populations():
    mf = hartree_fock(WATER, "6-31g")
    whole = cc.CCSD(mf).run(conv_tol=1e-11, conv_tol_normt=1e-9)
    density = whole.make_rdm1(ao_repr=True)
    result = dmet_mpi.run(molecule(WATER, [[0, 1, 2]], "ccsd", basis="6-31g", fit="none"))
    assert result.energy == pytest.approx(whole.e_tot, abs=1e-7)
    assert result.observables["dipole"] == pytest.approx(
        mf.dip_moment(dm=density, verbose=0), abs=1e-5
    )
    values, vectors = np.linalg.eigh(mf.get_ovlp())
    root = vectors * np.sqrt(values) @ vectors.T
    lowdin = np.add.reduceat(np.diag(root @ density @ root), [0, 9, 11])
    assert result.observables["populations"] == pytest.approx(lowdin, abs=1e-6)
    assert sum(result.observables["fragment_energies"]) == pytest.approx(
        whole.e_tot - mf.energy_nuc(), abs=1e-7
    )


@pytest.mark.parametrize("method", ["rhf", "uhf"])
def test_the_hubbard_dimer(method):
    root = np.hypot(8, 4)  # sqrt(U^2 + 16 t^2)
    result = dmet_mpi.run(lattice([2], [1], method=method, U=8, boundary="open"))
    assert result.energy == pytest.approx((8 - root) / 2, abs=1e-8)
    observed = result.observables
    assert observed["double_occupancy"] == pytest.approx(
        [(1 - 8 / root) / 4] * 2, abs=1e-7
    )  # dE/dU
    assert observed["impurity_spin_squares"] == pytest.approx([0, 0], abs=1e-7)
    assert observed["staggered_magnetization"] == pytest.approx(0, abs=1e-7)


def test_a_doublet_has_its_spin():
    observed = dmet_mpi.run(molecule(H5, [[0, 1, 2, 3, 4]], "fci", spin=1)).observables
    assert observed["impurity_spin_squares"] == pytest.approx([0.75], abs=1e-7)
    assert sum(observed["spin_moments"]) == pytest.approx(1, abs=1e-8)


def test_unrestricted_ccsd_is_fci_for_two_electrons():
    energies = [
        dmet_mpi.run(lattice([6, 6], [1, 1], solver, U=4)).energy for solver in ("fci", "ccsd")
    ]
    assert energies[0] == pytest.approx(energies[1], abs=1e-6)


@pytest.mark.parametrize("solver", ["fci", "ccsd"])
def test_rotating_one_spins_bath_changes_nothing(solver):
    tables = lattice([6, 6], [2, 2], solver, U=4) | {"fit": {"method": "none"}}

    class Rotated(SchmidtBath):
        def basis(self, *arguments):
            basis = super().basis(*arguments)
            turn = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
            basis.orbitals[1, :, 4:] = basis.orbitals[1, :, 4:] @ turn
            return basis

    plain, turned = dmet_mpi.run(tables), dmet_mpi.run(tables, bath=Rotated())
    assert turned.energy == pytest.approx(plain.energy, abs=1e-6)
    assert turned.rdm1 == pytest.approx(plain.rdm1, abs=1e-7)


@pytest.mark.parametrize("boundary", ["periodic", "antiperiodic"])
@pytest.mark.parametrize("electrons", [6, 8, 10])
def test_free_electrons_in_an_open_shell_are_exact(boundary, electrons):
    """Half of these half fill a pair (k, -k), which no determinant with all translations can."""
    tables = lattice([8], [1], U=0, electrons=electrons, boundary=boundary)
    result = dmet_mpi.run(
        tables, overrides=["mean_field.smearing_beta=100", "dmet.energy_tolerance=1e-9"]
    )
    band = -2 * np.cos(2 * np.pi * (np.arange(8) + (boundary != "periodic") / 2) / 8)
    assert result.energy == pytest.approx(2 * np.sort(band)[: electrons // 2].sum(), abs=1e-6)
    assert not any("moved the energy" in warning for warning in result.warnings)


def test_a_one_shot_energy_from_a_smeared_density_is_not_silent():
    overrides = ["mean_field.smearing_beta=100", "fit.method=none"]
    with pytest.warns(dmet_mpi.DmetWarning, match="smeared density"):
        dmet_mpi.run(lattice([8], [2], U=0), overrides=overrides)


def hydrogen_molecules(distance):
    atoms = "; ".join(f"H 0 0 {distance * i}; H 0 0 {distance * i + 2}" for i in range(4))
    return dmet_mpi.run(molecule(atoms, [[2 * i, 2 * i + 1] for i in range(4)], "fci"))


def test_distant_molecules_add_up():
    result, one = hydrogen_molecules(1000), fci.FCI(hartree_fock("H 0 0 0; H 0 0 2")).kernel()[0]
    assert result.converged and result.energy == pytest.approx(4 * one, abs=1e-7)
    assert any("left out of the fit" in warning for warning in result.warnings)


def test_entangling_nearly_distant_molecules_is_not_silent():
    assert any("entangled" in warning for warning in hydrogen_molecules(6).warnings)


def test_an_atom_with_a_degenerate_ground_state_converges():
    result = dmet_mpi.run(molecule("O 0 0 0", [[0]], "fci", spin=2))
    assert result.converged and any("degenerate" in warning for warning in result.warnings)
    assert result.energy == pytest.approx(fci.FCI(hartree_fock("O", spin=2)).kernel()[0], abs=1e-8)


@pytest.mark.parametrize("fit", ["alm", "cvx"])
def test_noise_in_the_blocks_does_not_hide_an_open_gap(fit):
    """On these lattices some changes of u change no block, and noise could drive them."""
    for tables in (lattice([4, 4], [2, 2], U=8), lattice([6], [3], U=4)):
        result = dmet_mpi.run(tables | {"fit": {"method": fit}})
        assert result.converged and result.gap > 0.1
