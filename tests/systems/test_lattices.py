"""Any lattice, against dense matrices that are built here bond by bond, and PySCF on them."""

import itertools
import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
from pyscf import ao2mo, fci, gto, scf
from pyscf.tools import fcidump

import dmet_mpi
from dmet_mpi.input import load_input
from dmet_mpi.report.plots.draw import draw_folder

CASES = Path(__file__).parents[1] / "reference" / "lattices"
EXPECTED = json.loads((CASES / "expected.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")


def bond(a, b, cell, value):
    return {"from": a, "to": b, "cell": cell, "value": value}


def lattice(system, tile, **tables):
    return {"system": {"kind": "lattice"} | system, "fragments": {"shape": tile}, **tables}


LADDER = {
    "shape": [6],
    "orbitals": 2,
    "electrons": 12,
    "onsite": [0.0, 0.4],
    "U": [3.0, 2.0],
    "hoppings": [
        bond(0, 0, [1], -1),
        bond(1, 1, [1], -0.6),
        bond(0, 1, [0], 0.9),
        bond(0, 1, [1], 0.2),
    ],
}
INTERACTIONS = {
    "U": {},
    "V": {"V": [bond(0, 1, [0], 0.5), bond(0, 0, [1], 0.3), bond(1, 0, [3], 0.1)]},
    "J": {"J": 0.4, "sites": [0, 0]},
    "antiperiodic": {
        "J": 0.3,
        "sites": [0, 0],
        "V": [bond(0, 1, [2], 0.4)],
        "boundary": "antiperiodic",
    },
    "open": {"V": [bond(1, 1, [1], 0.4)], "boundary": "open"},
}


def dense(system):
    """h and (pq|rs) of a chain of cells."""
    (length,), width = system["shape"], system["orbitals"]
    edge = {"antiperiodic": -1, "open": 0}.get(system.get("boundary"), 1)
    h, eri = np.diag(np.tile(system["onsite"], length)), np.zeros((length * width,) * 4)
    for cell, key in itertools.product(range(length), ("hoppings", "V")):
        for each in system.get(key, ()):
            turns, there = divmod(cell + each["cell"][0], length)
            ends = cell * width + each["from"], there * width + each["to"]
            for i, j in (ends, ends[::-1]):
                h[i, j] += each["value"] * edge**turns * (key == "hoppings")
                eri[i, i, j, j] += each["value"] * abs(edge) ** turns * (key == "V")
    for cell, a, b in itertools.product(range(length), range(width), range(width)):
        i, j = cell * width + a, cell * width + b
        if a == b:
            eri[i, i, i, i] += system["U"][a]
        elif "J" in system:
            eri[i, i, j, j] += np.mean(system["U"]) - 2 * system["J"]
            eri[i, j, i, j] = eri[i, j, j, i] = system["J"]
    return h, eri


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.slow] * ("x3_V" in n or "3x2" in n)) for n in EXPECTED],
)
def test_reference_case(name):
    case = EXPECTED[name]
    result = dmet_mpi.run(CASES / case["input"], overrides=case["set"])
    found = result.record | {
        "iterations.0.energy_per_site": result.iterations[0]["energy_per_site"]
    }
    for key, value in case["expect"].items():
        assert result.converged and found[key] == pytest.approx(value, abs=case["tolerance"])


@pytest.mark.parametrize("method", ["rhf", "uhf"])
@pytest.mark.parametrize("terms", INTERACTIONS.values(), ids=INTERACTIONS)
def test_the_mean_field_is_pyscfs_and_the_hf_solver_returns_it(terms, method):
    system = LADDER | terms
    tables = lattice(system, [1], mean_field={"method": method}, solver={"method": "hf"})
    result, (h, eri) = dmet_mpi.run(tables, overrides=["fit.method=none"]), dense(system)
    mf = scf.UHF(gto.M(verbose=0).set(nelectron=12, incore_anyway=True))
    mf.get_hcore, mf.get_ovlp, mf._eri = (
        lambda *_: h,
        lambda *_: np.eye(12),
        ao2mo.restore(8, eri, 12),
    )
    density = result.density[[0, -1]]
    assert result.fock[[0, -1]] == pytest.approx(h + mf.get_veff(dm=density), abs=1e-10)
    assert result.mean_field_energy == pytest.approx(mf.energy_elec(density)[0], abs=1e-9)
    bare = dmet_mpi.run(tables, overrides=["fit.method=none", "bath.interacting=false"])
    for energy in (*result.energies.values(), *bare.energies.values()):
        assert energy == pytest.approx(result.mean_field_energy, abs=1e-7)


@pytest.mark.parametrize(
    ("terms", "bath"),
    [
        pytest.param(*case, marks=[pytest.mark.slow] * (case == ("open", "mp2")))
        for case in itertools.product(INTERACTIONS, ("dmet", "mp2"))
    ],
)
def test_the_model_as_a_fcidump_gives_the_same_energy(terms, bath, tmp_path):
    system = LADDER | INTERACTIONS[terms]
    fcidump.from_integrals(tmp_path / "f", *dense(system), 12, 12)
    shared = {"bath": {"method": bath}, "fit": {"method": "none"}, "solver": {"method": "ccsd"}}
    shared["solver"] |= {"tolerance": 1e-10, "electron_tolerance": 1e-9}
    ours = dmet_mpi.run(lattice(system, [1], **shared))
    theirs = {
        "system": {"kind": "fcidump", "file": tmp_path / "f"},
        "fragments": {"orbitals_per_fragment": 2},
    }
    assert ours.energies == pytest.approx(dmet_mpi.run(theirs | shared).energies, abs=1e-6)


def test_hunds_coupling_does_not_guess_that_unlike_orbitals_are_one_shell():
    with pytest.raises(dmet_mpi.InputError, match="system.sites"):
        load_input(lattice(LADDER | {"J": 0.4}, [1]))
    alike = load_input(lattice(LADDER | {"J": 0.4, "U": [3.0, 2.9]}, [1]))
    assert alike.calculations[0].data.cell.sites.tolist() == [0, 0]


def test_correlations_and_pinning_against_full_ci():
    pins = [{"sites": 0, "field": 0.6}, {"sites": "1-2", "potential": 0.3}]
    system = LADDER | INTERACTIONS["J"] | {"shape": [3], "electrons": 6, "spin": 0, "pinning": pins}
    result = dmet_mpi.run(lattice(system, [3], fit={"method": "none"}))
    (h, eri), charge, field = dense(system), np.repeat([0, 0.3, 0.3], 2), np.repeat([0.3, 0, 0], 2)
    both = (h + np.diag(charge - field), h + np.diag(charge + field))
    energy, ci = fci.direct_uhf.FCISolver().kernel(both, (eri,) * 3, 6, (3, 3))
    assert result.energy == pytest.approx(energy, abs=1e-8)
    (found,) = result.observables["correlations"]
    assert np.sum(found["spin"]) == pytest.approx(fci.spin_square(ci, 6, (3, 3))[0], abs=1e-5)
    local = fci.spin_op.local_spin(ci, 6, (3, 3), np.eye(6), np.eye(6), [2, 3])[0]
    assert found["spin"][1][1] == pytest.approx(local, abs=1e-5)
    filled = (
        (fci.cistring.make_strings(range(6), 3)[:, None] >> np.arange(6) & 1)
        .reshape(-1, 3, 2)
        .sum(2)
    )
    counts = (filled[:, None] + filled).reshape(-1, 3)
    covariance = np.cov(counts.T, aweights=ci.ravel() ** 2, ddof=0)
    assert found["charge"] == pytest.approx(covariance, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "width", "gamma"),  # the levels at k = 0 for t = 1 and t' = 0.1, from the neighbours
    [
        ("triangular", 1, [-6.6]),
        ("honeycomb", 2, [-3.6, 2.4]),
        ("kagome", 3, [-4.4, 2.2, 2.2]),
        ("square", 1, [-4.4]),
    ],
)
def test_named_lattices_have_their_bands(name, width, gamma):
    system = {"name": name, "shape": [5, 5], "t_prime": 0.1, "electrons": 2}
    result = dmet_mpi.run(lattice(system, [1, 1], fit={"method": "none"}, solver={"method": "hf"}))
    levels = np.array(result.bands["levels"][0][0])
    assert np.repeat(levels[:, 0], levels[:, 1].round().astype(int)) == pytest.approx(gamma)
    assert result.bands["momentum_distribution"][0] == pytest.approx(np.eye(25)[0].reshape(5, 5))


def test_named_lattices_are_their_own_cells():
    emery = tomllib.loads((CASES / "emery_2x2.toml").read_text())
    named = {"name": "three-band", "shape": [2, 2], "t": 1.3, "t_prime": 0.65, "delta": 3.6}
    system = {"kind": "lattice", "U": [10.5, 4]} | named
    assert dmet_mpi.run(emery | {"system": system}).energy == pytest.approx(-7.88692541, abs=1e-6)
    own, ours = (load_input(emery | s).calculations[0].data.neel for s in ({}, {"system": system}))
    assert own.tolist() == ours.tolist()
    square = {"shape": [6, 6], "U": 8, "t_prime": 0.2}
    energies = [
        dmet_mpi.run(lattice(square | kind, [2, 2], mean_field={"method": "uhf"})).energy
        for kind in ({"kind": "hubbard"}, {"name": "square"})
    ]
    assert energies[0] == energies[1]


@pytest.mark.parametrize("boundary", ["periodic", "antiperiodic"])
@pytest.mark.parametrize(
    ("system", "tile", "start", "solved"),
    [
        ({"name": "square", "shape": [6, 6], "U": 6}, [1, 1], {"start": "neel"}, 1),
        ({"name": "square", "shape": [6, 4], "U": 6, "V": 0.5}, [3, 1], {"start": "neel"}, 1),
        ({"name": "honeycomb", "shape": [4, 4], "U": 6}, [1, 1], {"start": "neel"}, 1),
        (
            {"name": "chain", "shape": [12], "U": 8},
            [2],
            {"moments": [1, 1, -1, -1], "magnetic_cell": [4]},
            1,
        ),
    ],
)
def test_a_spin_flip_shares_the_solve_and_the_fit(system, tile, start, solved, boundary):
    tables = lattice(system | {"boundary": boundary}, tile, mean_field=start)
    # Soft modes of D move 100 times as far as blocks. The chain's order is unstable, and is kept.
    tables["dmet"] = {"density_tolerance": 1e-7, "stability": False}
    shared, plain = (
        dmet_mpi.run(tables),
        dmet_mpi.run(tables, overrides=["fragments.symmetry=false"]),
    )
    assert shared.energy_per_site == pytest.approx(plain.energy_per_site, abs=1e-7)
    assert shared.rdm1 == pytest.approx(plain.rdm1, abs=1e-5)
    assert len(shared.iterations[-1]["impurities"]) == solved
    assert shared.verdict != "aufbau" or shared.iterations[-1]["fits"][1]["steps"] == 0
    assert shared.observables["correlations"][-1]["spin"] == pytest.approx(
        np.array(
            plain.observables["correlations"][shared.observables["correlations"][-1]["fragment"]][
                "spin"
            ]
        ),
        abs=1e-5,
    )


def test_each_start_gives_its_order():
    def moments(start, **system):
        system = {"name": "square", "shape": [16, 4], "U": 8} | system
        tables = lattice(
            system, [2, 2], mean_field=start, solver={"method": "hf"}, fit={"method": "none"}
        )
        observed = dmet_mpi.run(tables).observables
        return np.reshape(observed["spin_moments"], (16, 4)), observed

    spin, observed = moments({"start": "stripe", "period": 8}, electrons=56)
    staggered = spin[:, 0] * (-1) ** np.arange(16)
    assert staggered[:8] == pytest.approx(-staggered[8:], abs=1e-6) and abs(staggered[4]) > 0.8
    assert observed["order_parameter"] > 0.3 and observed["staggered_magnetization"] < 1e-6
    assert observed["populations"][0] < 0.8 < observed["populations"][16]
    assert not moments({"start": "paramagnetic", "method": "uhf"})[0].round(6).any()
    assert moments({"start": "ferromagnetic"}, spin=64)[1]["order_parameter"] == pytest.approx(0.5)
    assert moments({"start": "charge"}, U=2, V=2)[1]["order_parameter"] > 0.4


@pytest.mark.thorough
def test_the_doped_lattice_chooses_its_smearing_and_shows_its_holes(tmp_path):
    system = {"kind": "hubbard", "shape": [6, 6], "U": 8, "electrons": 32}
    result = dmet_mpi.run(lattice(system, [2, 2], mean_field={"method": "uhf"}), output=tmp_path)
    assert result.energy_per_site == pytest.approx(-0.731751, abs=1e-6)  # the paper's solution
    assert any("smearing_beta = 100 was chosen" in each for each in result.warnings)
    assert any("fit.branch" in each for each in result.warnings)
    assert np.sum(result.bands["holes"][0]) == pytest.approx(2, abs=1e-4)
    waves = np.kron(*[np.fft.fft(np.eye(6))] * 2) / 6
    in_k = np.diag(waves @ result.density[0] @ waves.conj().T).real.reshape(6, 6)
    assert result.bands["momentum_distribution"][0] == pytest.approx(in_k, abs=1e-5)
    assert tmp_path / "bands.png" in draw_folder(tmp_path)


@pytest.mark.thorough
def test_a_lattice_restarts_and_is_drawn(tmp_path):
    system = {"name": "honeycomb", "shape": [3, 3], "U": 5, "V": 0.4}
    tables = lattice(system, [1, 1], mean_field={"start": "neel"}, bath={"interacting": False})
    dmet_mpi.run(tables, overrides=["dmet.max_iterations=2"], output=tmp_path)
    restarted = dmet_mpi.run(tables, output=tmp_path, restart=True)
    assert restarted.converged and restarted.energy == pytest.approx(
        dmet_mpi.run(tables).energy, abs=1e-10
    )
    assert len(draw_folder(tmp_path)) == 6 and load_input(restarted.input)
    with pytest.raises(dmet_mpi.InputError, match="system.V is 0.5"):
        dmet_mpi.run(tables, overrides=["system.V=0.5"], output=tmp_path, restart=True)


def wannier_file(path, matrices, degeneracies):
    lines = [
        f"{r} 0 0 {m + 1} {n + 1} {d * value.real:.6f} {d * value.imag:.6f}"
        for (r, matrix), d in zip(matrices.items(), degeneracies, strict=True)
        for (n, m), value in np.ndenumerate(matrix.T)
    ]
    path.write_text(
        "\n".join(["today", "2", str(len(matrices)), " ".join(map(str, degeneracies)), *lines])
    )
    return {"shape": [6], "wannier90": path, "U": LADDER["U"], "electrons": 12}


def test_a_wannier90_file_is_the_cell_that_it_describes(tmp_path):
    hop, own = np.array([[-1, 0.2], [0, -0.6]]), np.array([[0, 0.9 + 1e-4j], [0.9 - 1e-4j, 0.4]])
    system = wannier_file(tmp_path / "a_hr.dat", {-1: hop.T, 0: own, 1: hop}, [2, 1, 2])
    read, written = (
        dmet_mpi.run(lattice(each, [1], fit={"method": "none"})) for each in (system, LADDER)
    )
    assert read.fock == pytest.approx(written.fock, abs=1e-9) and "imaginary" in read.warnings[0]
    for matrices, message in (
        ({-1: hop, 0: own, 1: hop}, "not Hermitian"),
        ({-1: -1j * hop.T, 0: own, 1: 1j * hop}, "imaginary parts"),
    ):
        with pytest.raises(dmet_mpi.InputError, match=f"system.wannier90: a_hr.dat: .*{message}"):
            load_input(lattice(wannier_file(tmp_path / "a_hr.dat", matrices, [1] * 3), [1]))


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("system.name=chain", "exactly one of name, hoppings"),
        ("system.t=1", "system.t: does not go with system.hoppings"),
        ("system.U=[1,2,3]", "system.U: has 3 entries"),
        ("system.V=1", "system.V: needs a list"),
        ("system.V=[{from=0,to=2,cell=[0],value=1}]", r"V\[0\]: orbitals count from 0"),
        (
            "system.V=[{from=0,to=1,cell=[1],value=1},{from=1,to=0,cell=[-1],value=1}]",
            "bond 0 again",
        ),
        ("system.V=[{from=0,to=1,cell=[0,0],value=1}]", "one number for each"),
        ("system.V=[{from=0,to=1,cel=[0],value=1}]", "'cel'.*unknown key"),
        ("system.sites=[0,0]", "system.J: is missing"),
        ("system.pinning=[{sites=12,field=1}]", "the last site is 11"),
        ("mean_field.start=stripe", "mean_field.period: is missing"),
        ("mean_field.period=2", "do not fit"),
        ("mean_field.moments=[1,2,3]", "has 3 entries"),
        ("mean_field.start=ferromagnetic", "needs system.spin"),
    ],
)
def test_bad_lattices_are_named(override, message):
    with pytest.raises(dmet_mpi.InputError, match=message):
        load_input(lattice(LADDER, [1]), [override])


def hubbard(shape, tile, **keys):
    return {
        "system": {"kind": "hubbard", "shape": shape, "U": 8} | keys,
        "fragments": {"shape": tile},
    }


def pinned(sign, key, **keys):
    return hubbard([4, 4], [2, 1], pinning=[{"sites": [0], key: 0.5 * sign}], **keys)


@pytest.mark.parametrize(
    "model",
    [
        lambda sign: pinned(sign, "field"),
        lambda sign: pinned(sign, "potential", U=-8) | {"mean_field": {"method": "uhf"}},
        lambda sign: hubbard([3, 3], [1, 1], boundary="open", spin=sign),
    ],
)
def test_the_start_follows_the_sign_of_a_field_or_of_the_spin(model):
    """Turning all spins, or exchanging particles and holes, takes one model into the other."""
    first, second = (dmet_mpi.run(model(sign), overrides=["fit.method=none"]) for sign in (1, -1))
    shift = 1.0 * ("potential" in str(model(1)))  # v n becomes 2 v - v n
    assert first.mean_field_energy == pytest.approx(second.mean_field_energy + shift, abs=1e-8)


def test_every_half_filled_site_of_an_own_cell_starts_with_a_moment():
    """The references are the named honeycomb lattice, and twice a single chain."""
    tables = {"mean_field": {"start": "neel"}, "fit": {"method": "none"}}
    unequal = {"shape": [4, 4], "U": [8, 4.5], "onsite": [-4, -2.25]}
    honeycomb = [bond(0, 1, cell, -1) for cell in ([0, 0], [-1, 0], [0, -1])]
    chains = {"shape": [10], "U": 8, "orbitals": 2, "sites": [0, 1]}
    own, named, two, one = (
        dmet_mpi.run(lattice(system, [1] * len(system["shape"]), **tables)).mean_field_energy
        for system in (
            unequal | {"orbitals": 2, "hoppings": honeycomb},
            unequal | {"name": "honeycomb"},
            chains | {"hoppings": [bond(0, 0, [1], -1), bond(1, 1, [1], -1)]},
            {"shape": [10], "U": 8, "name": "chain"},
        )
    )
    assert own == pytest.approx(named, abs=1e-8) and two == pytest.approx(2 * one, abs=1e-8)


def test_stripes_must_close_on_a_lattice_whose_cells_do_not_alternate():
    def stripes(length):
        system = {"name": "honeycomb", "shape": [length, 3], "U": 6}
        return load_input(lattice(system, [1, 1], mean_field={"period": 3}))

    assert stripes(6).calculations[0].data.start.pattern.any()
    with pytest.raises(dmet_mpi.InputError, match="mean_field.period"):
        stripes(9)


@pytest.mark.thorough
def test_doubtful_lattice_runs_name_a_better_setting():
    def warnings(tables):
        return " ".join(dmet_mpi.run(tables).warnings)

    ladder = hubbard([6, 2], [1, 2], boundary="open", pinning=[{"sites": [0], "field": 0.5}])
    assert 'compare with fit.method = "projected"' in warnings(ladder)
    extended = {"name": "square", "shape": [4, 1], "U": 2, "V": 2}
    assert 'start = "charge"' in warnings(lattice(extended, [1, 1], fit={"method": "none"}))
    halves = {"bath": {"interacting": False}, "dmet": {"max_iterations": 3}}
    assert "harmless" not in warnings(hubbard([6], [3], U=4) | halves)


@pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")
@pytest.mark.parametrize("fit", ["alm", "alm-gradient", "ls", "cvx", "projected", "none", None])
def test_free_electrons_are_exact_at_any_filling(fit):
    """The levels are -2 (cos kx + cos ky). None stands for the fit over the impurity."""
    cosines = -2 * np.cos(2 * np.pi * np.arange(6) / 6)
    levels = np.sort(np.add.outer(cosines, cosines).ravel())
    counts = np.random.default_rng(len(fit or "")).integers(2, 71, 4).tolist()
    for n, method in zip(counts, (None, None, "uhf", "ghf"), strict=True):
        system = {"kind": "hubbard", "shape": [6, 6], "U": 0, "electrons": n, "spin": n % 2}
        keys = {"method": fit} if fit else {"region": "impurity"}
        tables = {"fragments": {"shape": [1, 2]}, "fit": keys, "mean_field": {"method": method}}
        result = dmet_mpi.run({"system": system} | tables)
        exact = levels[: n // 2].sum() + levels[: n - n // 2].sum()
        assert result.converged and result.energy == pytest.approx(exact, abs=1e-6)


def test_wannier90s_shifts_move_an_element_to_its_nearest_images(tmp_path):
    """Half of the hopping -1 moves from R = 1 to R = 3, so the band is -cos k - cos 3k."""
    rows = ["0 0 0 1 1 0.0 0.0", "1 0 0 1 1 -2.0 0.0", "-1 0 0 1 1 -2.0 0.0"]
    (tmp_path / "a_hr.dat").write_text("\n".join(["", "1", "3", "1 2 2", *rows]))
    shifts = "#\n0 0 0 1 1\n1\n0 0 0\n1 0 0 1 1\n2\n0 0 0\n2 0 0\n-1 0 0 1 1\n2\n0 0 0\n-2 0 0\n"
    (tmp_path / "a_wsvec.dat").write_text(shifts)
    system = {"wannier90": str(tmp_path / "a_hr.dat"), "shape": [7], "electrons": 6}
    tables = {"system": {"kind": "lattice", **system}, "fragments": {"shape": [7]}}
    k = 2 * np.pi * np.arange(7) / 7
    expected = 2 * np.sort(-np.cos(k) - np.cos(3 * k))[:3].sum()
    assert dmet_mpi.run(tables | {"fit": {"method": "none"}}).energy == pytest.approx(expected)
    (tmp_path / "a_wsvec.dat").write_text(shifts.removesuffix("-2 0 0\n"))
    with pytest.raises(dmet_mpi.InputError, match="a_wsvec.dat: .*cut short"):
        load_input(tables)
    (tmp_path / "a_hr.dat").write_text("\n1001\n1\n1\n")
    with pytest.raises(dmet_mpi.InputError, match="the limit is 1,000"):
        load_input(tables)
