"""The paired Hubbard lattice through libDMET's public interface.

libDMET needs older libraries than we do, so this runs under a Python of its own, and imports
nothing of ours: `PYTHON -m benchmarks.libdmet_peer JOB.json ANSWER.json`.
"""

import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from libdmet.dmet import HubbardGSO as gso
from libdmet.system.hamiltonian import HamNonInt
from libdmet.utils import logger
from pyscf.lib.diis import DIIS

BETA, SEED, MAX_ITERATIONS = 1000.0, 0.1, 50
# These are those of libDMET's own tests of this model, and are no tighter than our defaults.
ENERGY, POTENTIAL, ELECTRONS, SOLVER = 1e-5, 5e-5, 2e-5, 1e-10
D_WAVE = np.array([[0, -1, 1, 0], [-1, 0, 0, 1], [1, 0, 0, -1], [0, 1, -1, 0]])  # of a 2x2 tile


class PairedRun:
    """2x2 fragments and the bare bath, from the Neel state with a d-wave seed."""

    def __init__(self, system: dict[str, Any]) -> None:
        self.filling = system["electrons"] / np.prod(system["shape"]) / 2
        self.mu, self.impurity_mu = system["U"] * self.filling, 0.0
        self.lattice = lattice = gso.SquareLattice(*system["shape"], 2, 2)
        lattice.setHam(gso.Ham(lattice, system["U"]), use_hcore_as_emb_ham=True)
        hopping, self.constant = gso.transform_H1_k(lattice.getH1(kspace=True))
        repulsion, self.levels, self.offset = gso.transform_H2_local(lattice.getH2(kspace=False))
        spinless = HamNonInt(lattice, hopping, repulsion, kspace_input=True, spin_dim_H2=3)
        lattice.setHam(spinless, use_hcore_as_emb_ham=True)
        self.potential = gso.AFInitGuess([2, 2], system["U"], self.filling, rand=0.001)
        up, down, _ = self.potential.get()
        self.potential.assign(np.array([up, -down.T, SEED * D_WAVE]))
        self.solver = gso.impurity_solver.FCI(restricted=False, tol=SOLVER, ghf=True)

    def iterate(self) -> tuple[float, Any]:
        """The energy a site, and the fitted potential."""
        lattice, potential = self.lattice, self.potential
        shift = -potential.get()[1].trace() / 2
        lattice.H0 = lattice.Ham.H0 = self.constant + shift
        options = {"beta": BETA, "thrnelec": 1e-10, "scf": False, "full_return": True}
        density, self.mu, levels = gso.GHartreeFock(
            lattice, potential, self.filling, self.mu, **options
        )
        terms = {"hcore_add": self.levels, "H0_add": self.offset - shift}
        impurity, hopping, basis = gso.ConstructImpHam(
            lattice, density, potential, self.mu, matching=False, int_bath=False, **terms
        )
        start = {"dm0": gso.foldRho_k(levels["rho_k"], lattice.R2k_basis(basis)), "basis": basis}
        impurity = gso.apply_dmu(lattice, impurity, basis, self.impurity_mu)
        rdm1, total, impurity, step = gso.SolveImpHam_with_fitting(
            lattice, self.filling, impurity, basis, self.solver, start, thrnelec=ELECTRONS
        )
        self.impurity_mu += step
        solved = {"last_dmu": self.impurity_mu, "solver": self.solver, "solver_args": start}
        _, energy, _ = gso.transformResults(
            rdm1, total, lattice, basis, impurity, hopping, self.mu, int_bath=False, **solved
        )
        search = {"method": "CG", "MaxIter1": 1000, "ytol": 1e-8, "gtol": 1e-4}
        fitted, _ = gso.FitVcor(
            rdm1, lattice, basis, potential, self.mu, beta=BETA, fix_mu=True, mu0=0.0, **search
        )
        return float(energy), fitted


def paired(tables: dict[str, Any]) -> dict[str, Any]:
    logger.verbose, began = "WARNING", time.process_time()
    run, mixer, energies = PairedRun(tables["system"]), DIIS(), [0.0]
    mixer.space = 4
    for iteration in range(1, MAX_ITERATIONS + 1):
        energy, fitted = run.iterate()
        if iteration > 2:
            fitted = gso.keep_vcor_trace_fixed(fitted, run.potential)
        following = mixer.update(fitted.param) if iteration > 3 else fitted.param
        moved = np.linalg.norm(following - run.potential.param) / len(following)
        run.potential.update(following)
        energies.append(energy)
        if converged := moved < POTENTIAL and abs(energy - energies[-2]) < ENERGY:
            break
    clock = {"cpu": time.process_time() - began}
    return clock | {"energy": energy, "converged": bool(converged), "n_iterations": iteration}


if __name__ == "__main__":
    job, answer = map(Path, sys.argv[1:])
    answer.write_text(json.dumps(paired(**json.loads(job.read_text())["arguments"])))
