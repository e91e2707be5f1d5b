"""The estimate against the peak that the operating system measured, and the limits."""

import itertools
import json
import re
import resource
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

import dmet_mpi
from dmet_mpi.driver.planning import make_plan
from dmet_mpi.input import load_input
from dmet_mpi.method.memory import GB, Needs, tightest
from dmet_mpi.method.own_parts import OwnParts
from dmet_mpi.parallel.machine import Place

FAULTS = Path(__file__).parents[1] / "reference" / "faults"
# The kernel's own count, which unlike getrusage's does not start from the parent's.
MEASURED = """
import sys
from dmet_mpi.cli import main
code = main(sys.argv[1:])
print("peak", *(line.split()[1] for line in open("/proc/self/status") if "VmHWM" in line))
sys.exit(code)
"""
ONE_SOLVE = {"fit": {"method": "none"}, "dmet": {"chemical_potential": False}}
slow = pytest.mark.slow


def lattice(shape, tile, solver, method="uhf", symmetry=True, **keys):
    return ONE_SOLVE | {
        "system": {"kind": "hubbard", "shape": shape, "U": 4},
        "mean_field": {"method": method},
        "fragments": {"shape": tile, "symmetry": symmetry},
        "solver": {"method": solver, "tolerance": 1e-3, **keys},
    }


def chain(n, size, basis, solver, fitted=False, method="rhf", **keys):
    atoms = "; ".join(f"H 0 0 {0.9 * i + 0.2 * (i % 2)}" for i in range(n))
    return ONE_SOLVE | {
        "system": {"kind": "molecule", "atoms": atoms, "basis": basis, "density_fitting": fitted},
        "mean_field": {"method": method},
        "fragments": {"atoms_per_fragment": size, "symmetry": False},
        "solver": {"method": solver, "tolerance": 1e-3, **keys},
    }


def write(folder, tables):
    lines = (f"{t}.{k} = {json.dumps(v)}\n" for t, keys in tables.items() for k, v in keys.items())
    (folder / "in.toml").write_text("".join(lines))
    return "in.toml"


def measure(launch, *arguments):
    done = launch.python("-c", MEASURED, *arguments)
    assert done.returncode in (0, 3), done.stderr
    estimate = float(re.search(r"Estimated memory +(\S+)", done.stdout)[1])
    return estimate, int(re.search(r"peak (\d+)", done.stdout)[1]) * 1024 / GB, done.stdout


SELF_CONSISTENT = {"fit": {"method": "alm"}, "dmet": {"max_iterations": 2}}
CASES = {
    "lattice, hf": lattice([8, 8], [4, 4], "hf"),
    "molecule, mp2": chain(20, 20, "6-31g", "mp2"),
    "lattice, ccsd": pytest.param(lattice([8, 8], [4, 4], "ccsd"), marks=slow),
    "lattice, mp2": pytest.param(lattice([8, 8], [4, 4], "mp2"), marks=slow),
    "lattice, fci": pytest.param(lattice([12, 12], [3, 2], "fci"), marks=slow),
    "lattice, fit": pytest.param(
        lattice([20, 20], [2, 1], "fci", symmetry=False) | SELF_CONSISTENT, marks=slow
    ),
    "long lattice": pytest.param(lattice([200, 200], [2, 2], "fci") | SELF_CONSISTENT, marks=slow),
    "lattice, dmrg": pytest.param(
        lattice([18], [6], "dmrg", "rhf", bond_dimension=200), marks=pytest.mark.dmrg
    ),
    "molecule, hf": pytest.param(chain(24, 24, "6-31g", "hf"), marks=slow),
    "molecule, ccsd": pytest.param(chain(24, 24, "6-31g", "ccsd"), marks=slow),
    "molecule, uccsd": pytest.param(chain(16, 16, "6-31g", "ccsd", method="uhf"), marks=slow),
    "molecule, fci": pytest.param(chain(12, 12, "sto-3g", "fci"), marks=slow),
    "density fitted": pytest.param(chain(160, 4, "sto-3g", "hf", fitted=True), marks=slow),
}


@pytest.mark.parametrize("tables", CASES.values(), ids=CASES)
def test_the_estimate_is_near_the_peak(launch, tmp_path, tables):
    if tables["solver"]["method"] == "dmrg" and not find_spec("block2"):
        pytest.skip("needs block2")
    estimate, peak, _ = measure(launch, write(tmp_path, tables))
    assert 0.9 * peak < estimate < 2 * peak


@slow
@pytest.mark.parametrize("around", [{"point_charges": "charges"}, {"solvent": "water"}], ids=str)
def test_the_estimate_holds_for_what_surrounds_a_molecule(launch, tmp_path, around):
    places = itertools.product(range(50), range(50), range(3, 43))
    rows = (f"{2.1 * x} {2.1 * y} {-2.1 * z} {(-1) ** (x + y + z)}\n" for x, y, z in places)
    (tmp_path / "charges").write_text("".join(rows))
    system = chain(12, 1, "6-31g", "")["system"] | around | {"density_fitting": True}
    tables = {"system": system, "dmet": {"theory": "mp2"}}
    estimate, peak, _ = measure(launch, write(tmp_path, tables))
    assert 0.9 * peak < estimate < 2 * peak


def test_without_shared_memory_every_rank_counts_its_own_copy():
    tables = {"system": chain(200, 1, "6-31g", "")["system"]}
    tables["dmet"] = {"theory": "mp2", "domains": False}
    (calculation,) = load_input(tables).calculations

    def memory(shared):
        places = [Place("node", frozenset(range(8)), 8, 1e12, shared_memory=shared)] * 8
        return make_plan(calculation, OwnParts(), places).needs._stages([])[-1].everyone

    matrices = 6 * 8 * 400**2  # the mean field's and the low level's, in bytes
    assert memory(0.0) - memory(1e12) == pytest.approx(7 / 8 * matrices)


@slow
def test_the_estimate_for_a_fcidump_is_near_the_peak(launch, tmp_path):
    n = 110
    pairs = itertools.combinations_with_replacement(range(1, n + 1), 2)
    lines = [f"{1 / (1 + j - i)} {j} {j} {i} {i}" for i, j in pairs]
    lines += [f"{-1 - i % 2} {i + 1} {i} 0 0" for i in range(1, n)]
    (tmp_path / "f").write_text("\n".join([f"&FCI NORB={n},NELEC={n} /", *lines, "0 0 0 0 0"]))
    tables = chain(n, 10, "", "hf") | {"system": {"kind": "fcidump", "file": "f"}}
    estimate, peak, _ = measure(launch, write(tmp_path, tables))
    assert 0.9 * peak < estimate < 2 * peak


@pytest.mark.slow
def test_many_impurities_stay_within_the_limit(launch):
    estimate, peak, _ = measure(launch, FAULTS / "memory.toml")
    assert 0.9 * peak < estimate and peak < 0.5
    refused = launch(FAULTS / "memory.toml", "--check", "--set=solver.max_memory_gb=0.3")
    assert refused.returncode == 2 and "max_memory_gb gives a rank 0.3 GB" in refused.stderr


@slow
def test_the_integrals_are_stored_as_the_limit_allows(launch, tmp_path):
    tables = chain(40, 2, "6-311g", "hf", max_memory_gb=0.35)
    estimate, peak, log = measure(launch, write(tmp_path, tables))
    assert 0.9 * peak < estimate < 0.35 and peak < 0.35 and "integrals in core" in log
    done = launch("in.toml", "--check", "--set=solver.max_memory_gb=0.23")
    assert done.returncode == 0 and "integrals direct" in done.stdout


@slow
def test_a_growing_bath_stays_within_the_limit_or_is_refused(launch, tmp_path):
    tables = chain(16, 4, "6-311g", "mp2") | {"bath": {"method": "mp2", "threshold": 1e-7}}
    _, peak, _ = measure(launch, write(tmp_path, tables))
    refused = launch("in.toml", "--overwrite", f"--set=solver.max_memory_gb={0.95 * peak}")
    assert refused.returncode == 2 and "bath.threshold" in refused.stderr


def test_idle_ranks_count_on_their_node():
    needs = Needs(everyone=1 * GB, root=0, root_work=0, kept=0, work=5 * GB, active=1)
    node = [Place("a", frozenset({0}), 8, 10 * GB)]
    assert tightest(needs, node * 4, None).needed == 9 * GB
    assert tightest(needs, node * 8, None).room < 0 < tightest(needs, node * 8, 6.5).room


def test_ulimit_is_a_limit(launch, tmp_path):
    def limited():
        resource.setrlimit(resource.RLIMIT_AS, (int(1.5 * GB),) * 2)

    command = [sys.executable, "-m", "dmet_mpi", write(tmp_path, lattice([12, 12], [6, 6], "hf"))]
    done = subprocess.run(command, cwd=tmp_path, preexec_fn=limited, capture_output=True, text=True)
    assert done.returncode == 2 and "ulimit leaves a rank" in done.stderr


@pytest.mark.dmrg
def test_block2_is_never_asked_for_more_than_can_be_reserved():
    pytest.importorskip("block2")
    from dmet_mpi.solvers.dmrg.mps import _stack_size

    assert _stack_size(10**8) == 4 * 10**8
    with pytest.raises(MemoryError, match="cannot be reserved"):
        _stack_size(10**15)


@pytest.mark.slow
def test_check_builds_nothing_of_a_large_system(launch, tmp_path):
    estimate, peak, _ = measure(launch, FAULTS / "large_lattice.toml", "--check")
    assert peak < 0.3 < estimate
    tables = chain(20_000, 2, "sto-3g", "hf", fitted=True, max_memory_gb=1e5)
    estimate, peak, _ = measure(launch, write(tmp_path, tables), "--check")
    assert peak < 1 and estimate > 50 * 8 * 20_000**2 / GB


@pytest.mark.slow
def test_check_says_when_it_has_not_seen_all_of_a_scan(launch, tmp_path):
    frames = (f"2\n\nH 0 0 0\nH 0 0 {0.7 + k / 1e4}\n" for k in range(10_000))
    (tmp_path / "f.xyz").write_text("".join(frames))
    tables = chain(2, 1, "cc-pvdz", "hf") | {"scan": {"geometries": "f.xyz"}}
    done = launch(write(tmp_path, tables), "--check")
    assert done.returncode == 0 and "as far as there was time to check" in done.stdout


@slow
def test_check_with_restart_checks_the_checkpoint(launch, tmp_path):
    name = write(tmp_path, lattice([10], [2], "fci"))
    assert "starts anew" in launch(name, "--check", "--restart").stdout
    assert not (tmp_path / "in.out").exists() and launch(name).returncode == 0
    assert "from checkpoint.h5, after 1 iteration" in launch(name, "--check", "--restart").stdout
    refused = launch(name, "--check", "--restart", "--set=system.U=5")
    assert refused.returncode == 2 and "system.U is 5.0" in refused.stderr


@slow
def test_the_estimate_for_a_crystal_is_near_the_peak(launch):
    source = FAULTS.parent / "crystals" / "hbn_gthszv_221.toml"
    estimate, peak, _ = measure(
        launch, source, "--set=fit.method=none", "--set=system.kmesh=[3,3,1]"
    )
    assert 0.9 * peak < estimate < 2 * peak


@slow
def test_a_refusal_counts_the_nodes_and_check_plans_for_them(launch, tmp_path):
    """The fitted integrals of 36 waters take about 2 GB, which the ranks share."""
    atoms = "; ".join(
        f"O {3 * x} {3 * y} {3 * z}; H {3 * x + 1} {3 * y} {3 * z}; H {3 * x} {3 * y + 1} {3 * z}"
        for x, y, z in itertools.product(range(3), range(3), range(4))
    )
    (tmp_path / "in.toml").write_text(
        f'[system]\nkind = "molecule"\nbasis = "6-31g"\natoms = "{atoms}"\ndensity_fitting = true\n'
        '[fragments]\nautomatic = "groups"\n[fit]\nmethod = "none"\n'
        '[solver]\nmethod = "mp2"\nmax_memory_gb = 1\n'
    )
    with pytest.raises(dmet_mpi.InputError, match="would fit on") as refusal:
        dmet_mpi.run(tmp_path / "in.toml")
    nodes = int(re.search(r"fit on (\d+) nodes", str(refusal.value))[1])
    assert f"For {nodes} ranks" in launch("in.toml", "--check", f"--ranks={nodes}").stdout
    assert launch("in.toml", "--check", f"--ranks={nodes - 1}").returncode == 2
