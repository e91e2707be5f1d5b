"""Fillings, fields, spin-orbit coupling and the double counting of lattices."""

import fock_space
import numpy as np
import pytest

import dmet_mpi
from dmet_mpi.errors import InputError
from dmet_mpi.input.reader import load_input
from dmet_mpi.systems.lattice.spinor_interaction import PAULI

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")


def lattice(tile, **system):
    return {"system": {"kind": "lattice"} | system, "fragments": {"shape": tile}}


def resolved(tables):
    return load_input(tables).calculations[0]


def write_wannier90(path, matrices):
    """`matrices` has <m, 0|H|n, R> by R, along one axis."""
    lines = ["a test", str(len(matrices[0])), str(len(matrices)), " ".join("1" * len(matrices))]
    for shift, matrix in matrices.items():
        for (n, m), x in np.ndenumerate(np.transpose(matrix).astype(complex)):
            lines.append(f"{shift} 0 0 {m + 1} {n + 1} {x.real:.8f} {x.imag:.8f}")
    path.write_text("\n".join(lines) + "\n")
    return str(path)


@pytest.mark.parametrize(
    ("side", "filling", "electrons"),
    [(6, 0.833, 30), (4, "7/8", 14), (41, 1, 1681), (48, 0.8, 1844)],
)
def test_a_filling_gives_the_electrons(side, filling, electrons):
    tables = lattice([1, 1], name="square", shape=[side] * 2, filling=filling)
    assert resolved(tables).settings.system.electrons == electrons


@pytest.mark.parametrize(
    ("system", "words"),
    [
        ({"filling": 0.85}, "gives 30.60 electrons on 36 sites; use 0.8333 or 0.8611"),
        ({"filling": 1, "electrons": 30}, "differs from system.electrons"),
        ({"filling": 2.5}, "system.filling: gives 90 electrons"),
        ({"spin_orbit": 0.1}, "honeycomb"),
        ({"spinors": True}, "Wannier90"),
        ({"field": [1, 0, 0], "pinning": [{"sites": [0], "field": 1}]}, "along z"),
    ],
)
def test_faults_are_named(system, words):
    with pytest.raises(InputError, match=words):
        resolved(lattice([2, 2], name="square", shape=[6, 6], **system))


def test_a_field_acts_alike_in_any_direction():
    """Its energy is that of the same field on every site, and the spin follows it."""
    keys, direction = {"name": "chain", "shape": [12], "U": 4}, np.array([2, -1, 2]) / 3
    pinned = dmet_mpi.run(lattice([2], pinning=[{"sites": "0-11", "field": 0.6}], **keys))
    along, tilted = (dmet_mpi.run(lattice([2], field=x, **keys)) for x in (0.6, 0.6 * direction))
    assert pinned.input["system"]["spin"] > 0
    assert [along.energy, tilted.energy] == pytest.approx([pinned.energy] * 2, abs=1e-8)
    total = np.sum(tilted.observables["moment_vectors"], axis=0)
    assert total == pytest.approx(pinned.input["system"]["spin"] * direction, abs=1e-6)


@pytest.mark.parametrize("field", [0.0, [0.3, -0.2, 0.4]], ids=str)
def test_hoppings_that_flip_the_spin_give_the_exact_energy_of_a_ring(field):
    value = [[-1, "0.2+0.1i"], [-0.3, "-0.8 - 0.4j"]]
    bonds = [{"from": 0, "to": 0, "cell": [1], "value": value}]
    result = dmet_mpi.run(lattice([2], shape=[4], U=3, hoppings=bonds, field=field))
    h = np.kron(np.roll(np.eye(4), 1, axis=0), [[-1, 0.2 + 0.1j], [-0.3, -0.8 - 0.4j]])
    h = h + h.conj().T - np.kron(np.eye(4), np.tensordot(field * np.ones(3), PAULI, 1)) / 2
    eri = np.zeros((4,) * 4)
    eri[(range(4),) * 4] = 3
    exact = fock_space.ground_state(h, fock_space.with_spin(np.eye(4), eri)[1], 4)[0]
    assert result.energy == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [0, 2, 1, 3]], ids=["interleaved", "blocks"])
def test_a_file_of_spinors_gives_its_bands_in_either_order(order, tmp_path):
    """Random terms that keep time reversal; numpy gives the energy without interaction."""
    random, units = np.random.default_rng(2).normal(size=(2, 4, 2, 2)), [np.eye(2), *1j * PAULI]
    home, hop = (sum(map(np.kron, each, units)) for each in random)
    matrices = {0: home + home.conj().T, 1: hop, -1: hop.conj().T}
    path = write_wannier90(
        tmp_path / "a_hr.dat", {k: m[np.ix_(order, order)] for k, m in matrices.items()}
    )
    result = dmet_mpi.run(lattice([1], shape=[6], wannier90=path, spinors=True, filling=1))
    bloch = [sum(m * np.exp(2j * np.pi * k * r / 6) for r, m in matrices.items()) for k in range(6)]
    levels = np.sort(np.linalg.eigvalsh(bloch), axis=None)
    assert result.energy == pytest.approx(levels[:12].sum(), abs=1e-5)
    assert sum(result.observables["orbital_occupations"]) == pytest.approx(12)


@pytest.mark.parametrize("formula", ["fll", "amf"])
def test_the_double_counting_lowers_the_shell_alone(formula, tmp_path):
    """Two degenerate orbitals hold the 2 electrons that a deep ligand leaves. Their mean repulsion
    is (U + U') / 2 = 3.5 for opposite spins, and U' - J = 2.5 for equal ones."""
    hop = -0.1 * np.eye(3)
    path = write_wannier90(tmp_path / "a_hr.dat", {0: np.diag([0, 0, -9]), 1: hop, -1: hop})
    keys = {"U": [4, 4, 0], "J": 0.5, "sites": [0, 0, 1], "electrons": 24}
    tables = lattice([1], shape=[6], wannier90=path, double_counting=formula, **keys)
    shift = {"fll": 3.5 * 1.5 - 1.0 * 0.5, "amf": 3.5 * 1 + 2.5 * 0.5}[formula]
    assert resolved(tables).data.cell.onsite == pytest.approx([-shift, -shift, -9])
    tables["system"]["double_counting"] = None
    assert "double_counting" in resolved(tables).warnings[0]


def test_the_neel_state_of_the_honeycomb_lattice_peaks_in_the_second_zone():
    """Its two sublattices cancel at q = 0, and are a third of a turn apart at a reciprocal vector,
    where S = N m^2 |1 - exp(2 pi i / 3)|^2 / 4 for classical spins of length m."""
    result = dmet_mpi.run(lattice([1, 1], name="honeycomb", shape=[12, 12], U=8))
    spin, m = np.array(result.observables["structure_factors"]["spin"]), result.observables
    assert spin.shape == (24, 24) and abs(spin[0, 0]) < 0.02 * spin.max()
    assert spin[12, 0] == pytest.approx(0.75 * 288 * m["staggered_magnetization"] ** 2, rel=0.03)
    assert np.ptp(result.bands["first_orbital"][0]) > 0.05
