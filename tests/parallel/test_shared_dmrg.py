"""One DMRG impurity on all ranks, through block2's own MPI. The expected energy is that of FCI."""

from importlib.metadata import distributions

import pytest
from jobs import ROOT, errors, fault, faulty, results

import dmet_mpi
from dmet_mpi.numerics.team import ALONE, Team
from dmet_mpi.solvers.dmrg.sharing import scratch_folder

LATTICE = ROOT / "inputs" / "hubbard_half.toml"
SMALL = (
    "system.shape=[10]",
    "system.electrons=4",
    "system.boundary=open",
    "fragments.shape=[10]",
    "fit.method=none",
)
LINE = [LATTICE, "--output=out", "--restart"]
LINE += [f"--set={each}" for each in (*SMALL, "solver.method=dmrg")]
SOLVER = "dmet_mpi.solvers.dmrg.solver:DmrgSolver"


@pytest.fixture
def block2_mpi():
    if not any(distributions(name="block2-mpi")):
        pytest.skip("needs block2-mpi")


@pytest.mark.block2_mpi
@pytest.mark.usefixtures("block2_mpi")
@pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")
def test_two_ranks_share_a_solve_and_leave_it_together(launch, tmp_path):
    failed = launch(*LINE, ranks=2, env=faulty(fault(f"{SOLVER}._converge", "fail", "x", rank=1)))
    assert failed.returncode == 1 and len(errors(failed)) == 1, failed.stderr
    stop = fault(f"{SOLVER}.rdm2", "send", "SIGUSR1", rank=1)
    assert launch(*LINE, ranks=2, env=faulty(stop)).returncode == 75
    done = launch(*LINE, ranks=2, env=faulty(fault(f"{SOLVER}._warm_up", "fail", "from scratch")))
    assert done.returncode == 0, done.stderr
    found, exact = results(tmp_path), dmet_mpi.run(LATTICE, overrides=SMALL)
    assert found["energy"] == pytest.approx(exact.energy, abs=1e-7)
    assert found["iterations"][-1]["impurities"][0]["ranks"] == 2


def test_a_member_that_cannot_see_the_first_ones_folder_works_alone(tmp_path):
    class Elsewhere(Team):
        rank, size = 1, 2

        def broadcast(self, content, rank):
            return str(tmp_path / "on another node")

    with scratch_folder(Elsewhere()) as (folder, sharing):
        assert sharing is ALONE and "another node" not in folder
