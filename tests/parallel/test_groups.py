"""Work that ranks share: the integrals, one impurity, and the points of a scan.

The expected energies are those of one rank, which other tests hold against PySCF.
"""

import os
import shutil
from functools import cache
from pathlib import Path

import h5py
import pytest
from jobs import MEAN_FIELD, ROOT, errors, fault, faulty, results

import dmet_mpi

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")]

MOLECULE = ROOT / "tests" / "reference" / "molecules" / "ethanol.toml"
LATTICE = ROOT / "inputs" / "hubbard_half.toml"
# One impurity of 12 orbitals with 6 + 4 electrons, which two ranks can share.
LARGE = (
    "system.shape=[12]",
    "system.electrons=10",
    "system.spin=2",
    "system.U=2",
    "system.boundary=open",
    "fragments.shape=[12]",
    "fit.method=none",
)
EXCHANGE = "dmet_mpi.parallel.group:Group.exchange"
SLICE = "dmet_mpi.integrals.exact:ExactIntegrals._partial_half"


def line(path, *overrides):
    return [path, "--output", "out", *(f"--set={each}" for each in overrides)]


@cache
def alone(path, *overrides):
    return dmet_mpi.run(path, overrides=overrides)


def assert_as_alone(job, folder, *case):
    assert job.returncode == 0, job.stdout + job.stderr
    assert results(folder)["energies"] == pytest.approx(alone(*case).energies, abs=1e-8, rel=0)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("ranks", "overrides"),
    [
        pytest.param(
            5,
            ("system.charge=1", "system.spin=1", "dmet.accuracy=loose", "bath.method=mp2"),
            marks=pytest.mark.slow,
        ),
        (2, ("system.density_fitting=true", "system.frozen_core=true", "fit.method=none")),
    ],
)
def test_sliced_integrals_give_one_ranks_energy(launch, tmp_path, ranks, overrides):
    case = MOLECULE, "solver.method=mp2", *overrides
    job = launch(*line(*case), ranks=ranks)
    assert_as_alone(job, tmp_path, *case)
    phases = results(tmp_path)["phases"]
    assert min(phases["mean_field"]["bytes_sent"]) > 0 and "Ranks busy" in job.stdout


@pytest.mark.parametrize("rank", [0, 2])
@pytest.mark.parametrize(("target", "case"), [(SLICE, (MOLECULE,)), (EXCHANGE, (LATTICE, *LARGE))])
@pytest.mark.slow
def test_a_failure_within_a_collective_is_reported_once(launch, target, case, rank):
    rank = min(rank, 1) if target == EXCHANGE else rank
    job = launch(*line(*case), ranks=3, env=faulty(fault(target, "fail", "broken", 2, rank)))
    assert job.returncode == 1 and len(errors(job)) == 1 and "broken" in job.stderr


@pytest.mark.slow
def test_a_member_that_hangs_does_not_hold_a_failed_job(launch):
    faults = fault(SLICE, "block", "never", 2, 1), fault(SLICE, "fail", "broken", 2, 2)
    job = launch(*line(MOLECULE), ranks=3, env=faulty(*faults))
    assert job.returncode == 1 and "broken" in job.stderr


@pytest.mark.parametrize(("rank", "then"), [(0, None), (1, 3)])
@pytest.mark.slow
def test_a_group_stops_and_its_slices_restart_on_other_ranks(launch, tmp_path, rank, then):
    stop = fault("dmet_mpi.solvers.fci.solver:FciSolver.rdm2", "send", "SIGUSR1", 1, rank)
    job = launch(*line(LATTICE, *LARGE), ranks=2, env=faulty(stop))
    assert job.returncode == 75, job.stdout + job.stderr
    with h5py.File(tmp_path / "out" / "checkpoint.h5") as file:
        slices = file["impurities/0/0/wave_function/slices/ci"]
        assert sorted(slices) == ["0", "1"] and sum(map(len, slices.values())) == 924
    no_solve = faulty(fault("dmet_mpi.solvers.fci.solver:FciSolver.solve", "fail", "again"))
    job = launch(*line(LATTICE, *LARGE), "--restart", ranks=then, env=no_solve)
    assert_as_alone(job, tmp_path, LATTICE, *LARGE)


@pytest.mark.slow
def test_points_without_continuation_run_side_by_side(launch, tmp_path):
    case = LATTICE, "scan.key=system.U", "scan.values=[2,4,6,8,10]", "scan.continuation=false"
    stop = fault(MEAN_FIELD, "send", "SIGUSR1", 2, 2)  # the last rank leads a group in both waves
    assert launch(*line(*case), ranks=3, env=faulty(stop)).returncode == 75
    job = launch(*line(*case), "--restart", ranks=2)
    assert job.returncode == 0 and "2 at a time" in job.stdout, job.stdout + job.stderr
    assert job.stdout.count("Converged after") == 5 and "Restart" in job.stdout
    energies = [point["energy"] for point in results(tmp_path)["points"]]
    assert energies == pytest.approx([each.energy for each in alone(*case).points], abs=1e-8)


@pytest.mark.slow
def test_a_stopped_wave_keeps_the_rows_of_its_finished_points(launch, tmp_path):
    case = LATTICE, "scan.key=system.U", f"scan.values={[*range(4, 13)]}", "scan.continuation=false"
    stop = faulty(fault(MEAN_FIELD, "send", "SIGUSR1", 2, 0))  # the root's second point of two
    assert launch(*line(*case), ranks=2, env=stop).returncode == 75
    first = results(tmp_path)["points"][0]
    assert (first["value"], first["status"]) == (4, "converged")


@pytest.mark.slow
def test_a_point_that_outgrows_its_group_runs_on_all_ranks(launch, tmp_path):
    case = LATTICE, "scan.key=system.U", "scan.values=[4,8]", "scan.continuation=false"
    refusal = fault("dmet_mpi.dmet.impurities:Impurities.load", "refuse", "no memory", 1, 1)
    job = launch(*line(*case), ranks=2, env=faulty(refusal))
    assert job.returncode == 0, job.stdout + job.stderr
    energies = [point["energy"] for point in results(tmp_path)["points"]]
    assert energies == pytest.approx([each.energy for each in alone(*case).points], abs=1e-8)


@pytest.mark.slow
@pytest.mark.mpio
@pytest.mark.parametrize(
    ("case", "target"),
    [
        ((MOLECULE, "system.density_fitting=true"), "dmet_mpi.solvers.ccsd.solver:CcsdSolver.rdm2"),
        ((LATTICE, *LARGE), "dmet_mpi.solvers.fci.solver:FciSolver.rdm2"),
    ],
)
def test_a_job_stops_and_restarts_across_two_hosts(launch, tmp_path, case, target):
    if os.geteuid() or not shutil.which("ip") or not h5py.get_config().mpi:
        pytest.skip("needs root, iproute2 and Open MPI with parallel HDF5")
    case, hosts = (*case, "fit.method=none"), Path(__file__).with_name("two-hosts.sh")
    stop = faulty(fault(target, "send", "SIGUSR1", 1, 1))
    job = launch(*line(*case), prefix=(hosts, 1, "-x", "FAULTS", "-x", "PYTHONPATH"), env=stop)
    assert job.returncode == 75, job.stdout + job.stderr
    assert "2 ranks on 2 nodes" in job.stdout and "parallel HDF5" in job.stdout
    assert_as_alone(launch(*line(*case), "--restart", prefix=(hosts, 2)), tmp_path, *case)


def test_large_collectives_go_in_pieces(launch):
    job = launch.python(Path(__file__).with_name("large_messages.py"), ranks=3)
    assert job.stdout.count("passed") == 3, job.stdout + job.stderr
