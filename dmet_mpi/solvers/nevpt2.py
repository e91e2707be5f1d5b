"""Several states by PySCF's strongly contracted NEVPT2 (Angeli et al., JCP 117, 9138), in the
orbitals of one CASSCF that averages over all of them."""

from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np
from pyscf import ao2mo, df, fci, gto, lib, mcscf, mrpt, scf

from dmet_mpi.common import Array, Progress
from dmet_mpi.integrals.base import without_files

PENALTY = 1.0  # hartree, on S^2
TOLERANCE = 1e-10  # of CASSCF's energy; at 1e-6 it stops on plateaus, 0.1 eV short
STEPS = 100


def model(h1: Array, nelec: tuple[int, int], eri: Array) -> Any:
    """PySCF's object for orthonormal orbitals. `eri` are the integrals or their factors."""
    mol, n = gto.M(verbose=0), len(h1)
    mol.nelectron, mol.spin, mol.nao = sum(nelec), abs(nelec[0] - nelec[1]), n
    mol.max_memory, mol.incore_anyway = 1e9, True
    mf = without_files(scf.RHF(mol))
    if eri.ndim == 3:
        mf = mf.density_fit(with_df=df.DF(mol))
        mf.with_df._cderi = lib.pack_tril(eri.astype(float))
    else:
        mf._eri = ao2mo.restore(8, eri, n)
    mf.get_hcore, mf.get_ovlp = lambda *_: h1, lambda *_: np.eye(n)
    return mf


def nevpt2_energies(
    mf: Any, orbitals: Array, space: tuple[int, int], wanted: Mapping[int, int], progress: Progress
) -> tuple[dict[int, Array], bool]:
    """The rising energies of so many states of each 2S, and whether their orbitals converged.

    The `orbitals` begin with the inactive ones. `space` has the number of active orbitals that
    follow, and of their electrons.
    """
    size, electrons = space
    averaged = _relaxed(mf, orbitals, space, wanted, progress)
    found = {}
    for spin, roots in wanted.items():
        states = mcscf.CASCI(mf, size, _split(electrons, spin)).set(fcisolver=_solver(spin, roots))
        energies = np.ravel(states.kernel(averaged.mo_coeff)[0])
        for root in range(roots):
            progress("NEVPT2")
            own = states.copy().set(ci=copy(states.ci))  # PySCF turns it to natural orbitals
            energies[root] += mrpt.NEVPT(own, root).kernel()
        found[spin] = np.sort(energies)
    return found, bool(averaged.converged)


def _relaxed(
    mf: Any, orbitals: Array, space: tuple[int, int], wanted: Mapping[int, int], progress: Progress
) -> Any:
    """The CASSCF. A hole can slide into an inactive orbital, which gives a lower state than the one
    meant. So the inactive orbitals are held at first, and stay held if it still does that."""
    (size, electrons), total = space, sum(wanted.values())
    inactive = (mf.mol.nelectron - electrons) // 2

    def solved(start: Array, held: int) -> Any:
        casscf = mcscf.CASSCF(mf, size, _split(electrons, min(wanted)))
        solvers = [_solver(spin, roots) for spin, roots in wanted.items()]
        casscf = casscf.state_average_mix(solvers, [1 / total] * total)
        casscf.set(conv_tol=TOLERANCE, max_cycle_macro=STEPS, frozen=held or None, chkfile=None)
        casscf.kernel(start, callback=lambda _: progress("CASSCF"))
        return casscf

    first = solved(orbitals, inactive)
    if not inactive:
        return first
    free = solved(first.mo_coeff, 0)
    taken = orbitals[:, :inactive].T @ free.mo_coeff[:, inactive : inactive + size]
    return first if np.linalg.norm(taken, 2) ** 2 > 0.5 else free


def _split(electrons: int, spin: int) -> tuple[int, int]:
    return (electrons + spin) // 2, (electrons - spin) // 2


def _solver(spin: int, roots: int) -> Any:
    solver = fci.direct_spin1.FCI().set(spin=spin, nroots=roots, verbose=0)
    return fci.addons.fix_spin(solver, PENALTY, spin / 2 * (spin / 2 + 1))
