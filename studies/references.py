"""Tasks other than DMET runs: `python -m studies.references FUNCTION OUTPUT INPUT [ARGUMENT]`.

The molecules' reference values come from PySCF alone; only the atoms and the basis are ours.
"""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
from pyscf import cc, fci, gto, lo, mp, scf

import dmet_mpi
from dmet_mpi.errors import DmetError
from dmet_mpi.fitting.gradient import Hyperparameters, fit_gradient
from dmet_mpi.fitting.methods import default_tolerance
from dmet_mpi.fitting.problem import Blocks, Problem
from dmet_mpi.input import load_input
from dmet_mpi.systems.records import MoleculeData


def whole_ccsd(source: str, *overrides: str) -> dict[str, Any]:
    """For an open shell, the keys that say RHF hold UHF values."""
    rhf = _rhf(source, 0, *overrides)
    ccsd = _converged(cc.CCSD(rhf).run(conv_tol=1e-10, conv_tol_normt=1e-8, max_cycle=200))
    return {"rhf": rhf.e_tot, "rhf_gap": _gap(rhf), "ccsd": ccsd.e_tot}


def full_ci_curve(source: str) -> dict[str, Any]:
    fields = [_rhf(source, point) for point in range(len(load_input(source).calculations))]
    return {"rhf": [rhf.e_tot for rhf in fields], "fci": [_full_ci(rhf)[0] for rhf in fields]}


def hierarchy(source: str, point: int) -> dict[str, Any]:
    """RHF, MP2, CCSD and full CI at one point, with 1-RDMs per spin in meta-Lowdin orbitals."""
    rhf = _rhf(source, point)
    mp2, ccsd = mp.MP2(rhf).run(), _converged(cc.CCSD(rhf).run(max_cycle=200))
    energy, rdm1 = _full_ci(rhf)
    local = lo.orth_ao(rhf.mol, "meta-lowdin", pre_orth_ao=None).T @ rhf.get_ovlp() @ rhf.mo_coeff
    rdms = {"rhf": np.diag(rhf.mo_occ), "mp2": mp2.make_rdm1(), "fci": rdm1}
    return {
        "rhf": rhf.e_tot,
        "mp2": mp2.e_tot,
        "ccsd": ccsd.e_tot,
        "fci": energy,
        "rhf_gap": _gap(rhf),
        "fundamental_gap": ccsd.ipccsd(nroots=3)[0].min() + ccsd.eaccsd(nroots=3)[0].min(),
        "rdm1": {name: (local @ rdm @ local.T / 2).tolist() for name, rdm in rdms.items()},
    }


def gradient_steps(source: str, max_inner: int) -> dict[str, Any]:
    """The work of `alm-gradient` on the first iteration's alpha blocks, without symmetry."""
    first = dmet_mpi.run(source, overrides=["fit.method=none"])
    blocks = Blocks([np.array(fragment) for fragment in first.fragments])
    target = blocks.pack(first.rdm1[0])
    electrons = round(target @ blocks.identity)
    target += (electrons - target @ blocks.identity) / blocks.n * blocks.identity
    problem = Problem(first.fock[:1], np.ones(1, dtype=int), blocks, target, electrons)
    hyper = Hyperparameters(max_inner=max_inner, inner_tolerance=1e-4)  # as the paper's appendix
    unfinished: list[str] = []  # one report for each outer step that did not end the fit
    outcome = fit_gradient(problem, default_tolerance("alm-gradient"), hyper, unfinished.append)
    return {
        "outer": len(unfinished) + outcome.converged,
        "diagonalisations": outcome.steps,
        "converged": bool(outcome.converged),
        "mismatch": blocks.largest(problem.residual(outcome.branch.density)),
        "objective": problem.objective(outcome.branch.density),
    }


def _rhf(source: str, point: int, *overrides: str) -> Any:
    data = load_input(source, overrides).calculations[point].data
    assert isinstance(data, MoleculeData)
    atoms = list(zip(data.symbols, data.coordinates.tolist(), strict=True))
    mol = gto.M(atom=atoms, unit="bohr", basis=data.basis, spin=data.spin, verbose=0)
    return _converged(scf.HF(mol).run(conv_tol=1e-11, max_cycle=200))


def _gap(rhf: Any) -> float:
    return float(np.diff(np.atleast_2d(rhf.mo_energy)[0])[rhf.mol.nelec[0] - 1])


def _full_ci(rhf: Any) -> tuple[float, Any]:
    """The energy, and the spin-summed 1-RDM in the canonical orbitals."""
    solver = fci.FCI(rhf, singlet=True)
    energy, vector = solver.kernel(tol=1e-9, max_cycle=200)
    return energy, _converged(solver).make_rdm1(vector, rhf.mol.nao, rhf.mol.nelec)


def _converged(method: Any) -> Any:
    if not method.converged:
        raise DmetError(f"PySCF's {type(method).__name__} did not converge")
    return method


FUNCTIONS: dict[str, Any] = {
    each.__name__: each for each in (whole_ccsd, full_ci_curve, hierarchy, gradient_steps)
}

if __name__ == "__main__":
    function, output, source, *words = sys.argv[1:]
    values = FUNCTIONS[function](source, *(int(w) if w.isdigit() else w for w in words))
    Path(output).write_text(json.dumps(values))
