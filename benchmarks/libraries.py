"""The mean field and our own numerical kernels, beside what PySCF offers for the same work."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.cases import alkane
from benchmarks.measure import Bench
from benchmarks.report import failed, judged, number
from dmet_mpi.common import silent
from dmet_mpi.solvers import Impurity, SolverOptions, solver_class
from studies.markdown import table

Race = tuple[Callable[[], float], Callable[[], float]]  # ours and PySCF's; each gives an energy


def _mole(atoms: str, basis: str = "6-31g") -> Any:
    from pyscf import gto

    return gto.M(atom=atoms, basis=basis, verbose=0)


def _ours(mol: Any, fitted: bool) -> Any:
    from pyscf import df

    from dmet_mpi.systems.molecule.hamiltonian import Molecule, MoleculeOptions

    return Molecule(
        mol, df.make_auxmol(mol, "cc-pvdz-jkfit") if fitted else None, MoleculeOptions()
    )


def mean_field(carbons: int, fitted: bool) -> Race:
    """Ours converges the gradient to 5e-11; PySCF is asked only for 1e-7."""
    from dmet_mpi.mean_field.base import MeanFieldOptions
    from dmet_mpi.numerics.spin import RESTRICTED

    mol = _mole(alkane(carbons)["system"]["atoms"])
    theirs = mol.RHF().density_fit("cc-pvdz-jkfit") if fitted else mol.RHF()
    return (
        lambda: _ours(mol, fitted).mean_field(MeanFieldOptions(RESTRICTED), None, silent).energy,
        lambda: theirs.run(conv_tol=1e-11, conv_tol_grad=1e-7).e_tot,
    )


def fitted_transform(carbons: int, size: int) -> Race:
    from pyscf import ao2mo, df

    mol = _mole(alkane(carbons)["system"]["atoms"])
    ours, theirs = _ours(mol, True).integrals, df.DF(mol, "cc-pvdz-jkfit").build()
    ours.prepare(silent)
    basis = np.random.default_rng(0).normal(size=(mol.nao, size)) / mol.nao
    return (
        lambda: ours.transform(basis[None], silent).dense().sum(),
        lambda: ao2mo.restore(1, theirs.ao2mo(basis), size).sum(),
    )


def solver(name: str, atoms: str, basis: str) -> Race:
    """A whole small molecule as an impurity, from its atoms' density to its 1-RDM."""
    from pyscf import ao2mo, cc, lo

    mol = _mole(atoms, basis)
    mf, local = mol.RHF().run(max_cycle=2), lo.orth_ao(mol, "lowdin", None)
    start, inverse = mf.make_rdm1(), np.linalg.inv(local)
    h1, rdm1 = local.T @ mf.get_hcore() @ local, inverse @ start @ inverse.T / 2
    eri = ao2mo.restore(1, ao2mo.full(mf._eri, local), mol.nao)
    impurity = Impurity(h1[None], eri[None], mol.nelec, 1, rdm1[None])

    def ours() -> float:
        solution = solver_class(name)(impurity, SolverOptions()).solve(h1[None], None, 1e-6, silent)
        return solution.energy + mol.energy_nuc()

    def theirs() -> float:
        mf.run(start, max_cycle=50, conv_tol_grad=1e-6, chkfile=None)
        if name == "hf":
            return mf.e_tot
        ccsd = cc.CCSD(mf).run(conv_tol_normt=1e-6, incore_complete=True, async_io=False)
        ccsd.make_rdm1()
        return ccsd.e_tot

    return ours, theirs


H6 = "; ".join(f"H 0 0 {z}" for z in range(6))
# With the least that PySCF's time over ours should be.
RACES: dict[str, tuple[Callable[[], Race], float]] = {
    "Impurity Hartree-Fock, 6 orbitals": (partial(solver, "hf", H6, "sto-6g"), 2),
    "CCSD, 6 orbitals": (partial(solver, "ccsd", H6, "sto-6g"), 2),
    "CCSD, 56 orbitals": (partial(solver, "ccsd", alkane(4)["system"]["atoms"], "6-31g"), 2),
    "Fitted integrals of 28 orbitals in hexadecane": (partial(fitted_transform, 16, 28), 2),
    "Mean field of octane": (partial(mean_field, 8, False), 1 / 1.2),
    "Mean field of hexadecane, density fitted": (partial(mean_field, 16, True), 1 / 1.2),
}


def compared(bench: Bench) -> str:
    head = ["Work", "dmet_mpi, s", "PySCF, s", "Difference", "Times faster", "Target", "Result"]
    rows = []
    for name in bench.choose(list(RACES)):
        run, target = bench.measure(name, "race", name=name, repeats=bench.repeats), RACES[name][1]
        if not (row := failed(head, [name], run)):
            ratio = run["theirs"] / run["ours"]
            row = [name, number(run["ours"]), number(run["theirs"]), f"{run['difference']:.0e}"]
            row += [number(ratio), number(target), judged(ratio >= target)]
        rows.append(row)
    return table(head, rows)
