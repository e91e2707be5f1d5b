"""The cheap level: a functional's energy and analytic gradient, by PySCF."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyscf import dft
from pyscf.scf.dispersion import parse_dft

from dmet_mpi.common import Array, Progress
from dmet_mpi.errors import MeanFieldError
from dmet_mpi.integrals.base import without_files
from dmet_mpi.systems.fingerprint import digest
from dmet_mpi.systems.records import MoleculeData

GRADIENT = 3e-6  # of the orbitals, which leaves less than 1 / cm in a frequency
PLAIN_STEPS = 50  # after which second-order steps take over


@dataclass(frozen=True)
class Point:
    energy: float
    gradient: Array  # (natom, 3)
    density: Array | None = None  # from which a nearby point can start


@dataclass(frozen=True)
class Functional:
    name: str
    molecule: MoleculeData  # with this level's basis, ECP and auxiliary basis

    def fingerprint(self) -> str:
        data = self.molecule
        sets = repr([data.symbols, data.basis, data.ecp, data.charge, data.spin, data.dielectric])
        return digest([self.name, sets, data.coordinates])

    def mean_field(self, coordinates: Array) -> Any:
        """PySCF's object, not yet run."""
        data = replace(self.molecule, coordinates=coordinates)
        mf = without_files(dft.KS(data.mole(data.basis), xc=self.name))
        mf = mf.density_fit(data.auxiliary_basis)
        if data.dielectric:
            mf = mf.PCM()
            mf.with_solvent.eps = data.dielectric
        return mf.set(conv_tol=100 * GRADIENT**2, conv_tol_grad=GRADIENT, max_cycle=PLAIN_STEPS)

    def at(self, coordinates: Array, start: Array | None, progress: Progress) -> Point:
        """Without a `start`, an open shell's solution is followed down to a stable one."""
        mf = self.mean_field(coordinates).set(callback=lambda _: progress(self.name))
        mf.kernel(start)
        if not mf.converged:
            mf = mf.newton().run(mf.mo_coeff, mf.mo_occ)
        can_turn = any(0 < n < mf.mol.nao for n in mf.mol.nelec)
        while start is None and self.molecule.spin and can_turn and mf.converged:
            lower, _, is_stable, _ = mf.stability(return_status=True)
            energy, mf = mf.e_tot, mf if is_stable else mf.newton().run(lower, mf.mo_occ)
            if mf.e_tot > energy - GRADIENT:
                break
        if not mf.converged:
            raise MeanFieldError(
                f"geometry.method: {self.name} did not converge. Check the charge and the spin, or "
                "begin nearer to the structure that is sought."
            )
        # With the grid's own motion, the gradient is that of the energy, and sums to zero.
        has_grid = dft.libxc.xc_type(parse_dft(self.name)[0]) != "HF"
        gradient = mf.nuc_grad_method().set(grid_response=has_grid).kernel()
        return Point(float(mf.e_tot), gradient, np.asarray(mf.make_rdm1()))
