"""Second-order perturbation theory on the impurity's Aufbau Hartree-Fock solution.

The RDMs are the unrelaxed ones, whose energy is that of MP2. The wave function holds the canonical
`orbitals` and the Hartree-Fock `density`.
"""

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.errors import SolverError
from dmet_mpi.numerics.spin import SpinSpace
from dmet_mpi.numerics.tensors import contract, rotate
from dmet_mpi.solvers.base import Solution, SolverOptions, WaveFunction, usable
from dmet_mpi.solvers.hf import HfSolver
from dmet_mpi.solvers.rdms import determinant_rdm2

LARGE_DOUBLES = 0.2  # perturbation theory is then off by a fifth or more
CLOSED_GAP = 1e-7  # levels that count as one in the mean field


class Mp2Solver(HfSolver):
    def solve(
        self, h1: Array, guess: WaveFunction | None, tolerance: float, progress: Progress
    ) -> Solution:
        scf, guess = self._scf, usable(guess, {"density": h1.shape})
        starts = [self.impurity.mean_field_rdm1, *([guess["density"]] if guess else [])]
        start = min((scf.nearest(h1, each) for each in starts), key=lambda state: state.energy)
        state = scf.converge(h1, start, True, tolerance, self.options.max_iterations, progress)
        energy, correlation = state.energy, np.zeros_like(h1)
        for spins, orbitals, eri, t, weighted in self._doubles(h1, state.density):
            i, a, j, b = orbitals
            energy += float(np.vdot(eri, weighted)) / (
                2 if spins[0] == spins[1] and not self.impurity.restricted else 1
            )
            halves = [(spins[0], i, a, t, weighted)]
            if spins == (0, 1):
                halves.append((1, j, b, t.transpose(2, 3, 0, 1), t.transpose(2, 3, 0, 1)))
            for spin, occupied, empty, left, right in halves:
                correlation[spin] += empty @ contract("iajc,ibjc->ab", left, right) @ empty.T
                correlation[spin] -= occupied @ contract("iakb,jakb->ij", left, right) @ occupied.T
        return Solution(energy, state.density + correlation, {"density": state.density})

    def rdm2(self, h1: Array, solution: Solution, progress: Progress) -> Array:
        density = solution.wave_function["density"]
        rdm2 = determinant_rdm2(solution.rdm1) - determinant_rdm2(solution.rdm1 - density)
        return self._with_doubles(rdm2, h1, density)

    def spin_rdms(self, h1: Array, solution: Solution, rdm2: Array) -> tuple[Array, Array]:
        """<S^2> = <0|S^2|0> + 2 <0|S^2|1>, as is usual (Schlegel, JCP 84, 4530).

        The RDMs of the energy have only some of the second-order terms, and these alone would give
        a closed shell a spin.
        """
        density = solution.wave_function["density"]
        return density, self._with_doubles(determinant_rdm2(density), h1, density)

    def _with_doubles(self, rdm2: Array, h1: Array, density: Array) -> Array:
        """Add the terms that are linear in the amplitudes to `rdm2`, in place."""
        for block, (_, orbitals, _, _, weighted) in zip(
            rdm2, self._doubles(h1, density), strict=True
        ):
            pairs = rotate(weighted, *(each.T for each in orbitals)) * self.impurity.spins.occupancy
            block += pairs + pairs.transpose(1, 0, 3, 2)
        return rdm2

    def diagnostics(self, h1: Array, solution: Solution, progress: Progress) -> list[str]:
        doubles = self._doubles(h1, solution.wave_function["density"])
        largest = max(np.abs(each[3]).max(initial=0) for each in doubles)
        if largest <= LARGE_DOUBLES:
            return []
        return [
            f"MP2 has large amplitudes (up to {largest:.2f}), so perturbation theory is poor here."
            ' Compare with solver.method = "ccsd" or "fci".'
        ]

    @classmethod
    def memory(
        cls, norb: int, nelec: tuple[int, int], restricted: bool, options: SolverOptions
    ) -> float:
        return 1.25 * super().memory(norb, nelec, restricted, options)

    def _doubles(
        self, h1: Array, density: Array
    ) -> list[tuple[tuple[int, int], list[Array], Array, Array, Array]]:
        """For each spin pair: its orbitals i, a, j, b; (ia|jb); the amplitudes; and those with the
        exchange terms that spin adds to them."""
        mo_energy, mo_coeff = self._scf.canonical(self._scf.nearest(h1, density))
        if self._scf.gap(mo_energy) < CLOSED_GAP:
            raise SolverError(
                "MP2 diverges, as the impurity's Hartree-Fock gap is closed. Set solver.method ="
                ' "ccsd" or "fci".'
            )
        nocc, result = self._scf.nocc, []
        gaps = [e[n:] - e[:n, None] for e, n in zip(mo_energy, nocc, strict=True)]
        for block, (s, t) in zip(self.impurity.eri, SpinSpace.of(h1).pairs, strict=True):
            orbitals = [part for x in (s, t) for part in np.hsplit(mo_coeff[x], [nocc[x]])]
            eri = rotate(block, *orbitals)
            amplitudes = -eri / np.add.outer(gaps[s], gaps[t])
            exchange = amplitudes.transpose(0, 3, 2, 1) if s == t else 0
            weighted = self.impurity.spins.occupancy * amplitudes - exchange
            result.append(((s, t), orbitals, eri, amplitudes, weighted))
        return result
