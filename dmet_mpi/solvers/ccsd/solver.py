"""CCSD on the impurity's Aufbau Hartree-Fock solution, with RDMs from the lambda equations.

The wave function holds the Hartree-Fock `orbitals`, and `amplitudes` and `lambdas` in them. These
orbitals are not the canonical ones, whose signs and order jump: they are the occupied and the empty
orbitals closest to those of the guess. So all three arrays vary smoothly and can be extrapolated.

Every member of a team holds the whole wave function. Member 0 finds the orbitals and takes all
decisions, as the members' numbers may differ in their last bits.
"""

from collections.abc import Callable
from functools import partial
from math import comb

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.errors import ConvergenceError
from dmet_mpi.numerics.diis import Diis
from dmet_mpi.numerics.team import Team
from dmet_mpi.numerics.tensors import nearest_orthogonal, rotate_two_body
from dmet_mpi.solvers.base import Impurity, Solution, Solver, SolverOptions, WaveFunction, usable
from dmet_mpi.solvers.ccsd.equations import Equations, rdm2
from dmet_mpi.solvers.ccsd.excitations import Excitations
from dmet_mpi.solvers.fci.solver import FciSolver
from dmet_mpi.solvers.scf import Determinant, HartreeFock

_ROUNDING = 1e-13  # of a step
_SAME_STATE = 1e-4  # a relative difference of two energies that loose solves can cause
# Each attempt's level shift, in units of the largest integral, and its DIIS space.
# Stretched hydrogen chains need both shifts.
_ATTEMPTS = ((0.0, 16), (1.0, 40), (3.0, 40))
_PATIENCE = 3  # DIIS spaces of steps that do not halve the error, after which an attempt has failed
_DIVERGED = 1e3  # the length of a step from which no iteration returns
_LARGEST_FCI = 2e7  # determinants, as of 14 orbitals at half filling
_LARGE_SINGLES = 0.15  # on the D1 diagnostic
_LARGE_DOUBLES = 0.3  # a second determinant then has a tenth of the first one's weight
_LEAST_SECONDS = 1.0  # of a solve, for each rank that shares it
_LEAST_OCCUPIED = 3  # orbitals for each of those ranks
_MOST_RANKS = 8  # beyond these, the work that every member repeats takes most of the time


class CcsdSolver(Solver):
    def __init__(self, impurity: Impurity, options: SolverOptions) -> None:
        super().__init__(impurity, options)
        self._scf = HartreeFock(impurity)
        self._excitations = Excitations(impurity.norb, self._scf.nocc)
        self._interaction = float(np.abs(impurity.eri).max())

    def solve(
        self, h1: Array, guess: WaveFunction | None, tolerance: float, progress: Progress
    ) -> Solution:
        scf, excitations = self._scf, self._excitations
        flat = (excitations.size,)
        guess = usable(guess, {"orbitals": h1.shape, "amplitudes": flat, "lambdas": flat})
        found: tuple[Determinant, Array, Array, Array] | ConvergenceError | None = None
        try:
            if self.team.rank == 0:
                found = self._mean_field(h1, guess, tolerance, progress)
        except ConvergenceError as error:  # the caller may go on, so all members must raise it
            found = error
        if isinstance(found := self.team.broadcast(found, 0), ConvergenceError):
            raise found
        assert found is not None
        state, mo_energy, orbitals, gauge = found
        eri = rotate_two_body(self.impurity.eri, orbitals, self.team)
        equations = Equations(orbitals.mT @ state.fock @ orbitals, eri, scf.nocc, self.team)
        del eri
        starts = None
        if guess:
            starts = [excitations.rotated(guess[k], gauge.mT) for k in ("amplitudes", "lambdas")]
        gap = scf.gap(mo_energy)
        energy, t, lam, rdm1 = self._correlate(equations, starts, gap, tolerance, progress)
        wave_function = {
            "orbitals": orbitals @ gauge,
            "amplitudes": excitations.rotated(t, gauge),
            "lambdas": excitations.rotated(lam, gauge),
        }
        return Solution(state.energy + energy, orbitals @ rdm1 @ orbitals.mT, wave_function)

    def _mean_field(
        self, h1: Array, guess: WaveFunction | None, tolerance: float, progress: Progress
    ) -> tuple[Determinant, Array, Array, Array]:
        """The Hartree-Fock state, its levels, its canonical orbitals and their gauge."""
        scf = self._scf
        start = scf.nearest(h1, self.impurity.mean_field_rdm1)
        anchor = start.orbitals
        if guess:
            anchor = guess["orbitals"]
            warm = scf.determinant(h1, nearest_orthogonal(anchor))
            start = warm if warm.energy < start.energy + tolerance else start
        state = scf.converge(h1, start, True, tolerance, self.options.max_iterations, progress)
        mo_energy, orbitals = scf.canonical(state)
        return state, mo_energy, orbitals, self._gauge(orbitals.mT @ anchor)

    def _gauge(self, overlap: Array) -> Array:
        """The rotation within the occupied and within the empty orbitals nearest to `overlap`."""
        gauge = np.zeros_like(overlap)
        for spin, n in enumerate(self._scf.nocc):
            for part in (slice(n), slice(n, None)):
                gauge[spin, part, part] = nearest_orthogonal(overlap[spin, part, part])
        return gauge

    def _correlate(
        self,
        equations: Equations,
        starts: list[Array] | None,
        gap: float,
        tolerance: float,
        progress: Progress,
    ) -> tuple[float, Array, Array, Array]:
        """The correlation energy, amplitudes, lambdas and 1-RDM: from `starts`, else from zero
        with ever larger level shifts."""
        zero = np.zeros(equations.size)
        if equations.size == 0 or self._interaction == 0:
            return 0.0, zero, zero, equations.lagrangian(zero)[2](zero)
        attempts: list[tuple[list[Array] | None, float, int]] = [(None, *a) for a in _ATTEMPTS]
        if starts:
            attempts = [(starts, *_ATTEMPTS[0]), *attempts, (starts, *_ATTEMPTS[1])]
        # The steps divide by differences of levels, which must stay clear of zero.
        least_shift = max(0.0, 0.05 * self._interaction - gap)
        for start, shift, space in attempts:
            equations.shift_levels(least_shift + shift * self._interaction)
            # A shift shortens the steps, by which the error is judged.
            threshold = max(tolerance / (1 + 4 * shift), _ROUNDING)
            iterate = partial(
                _fixed_point,
                threshold=threshold,
                space=space,
                steps=self.options.max_iterations,
                progress=progress,
                team=self.team,
            )
            name = "amplitude"
            # The equations have many roots, and a guess that is far off may lead to another.
            reach = float(np.linalg.norm(start[0])) / 2 if start and not shift else _DIVERGED
            t = iterate(name, equations.amplitude_step, start[0] if start else zero, reach)
            if t is None:
                continue
            energy, step, rdm1 = equations.lagrangian(t)
            # A higher root is an excited state.
            if self.team.broadcast(energy < tolerance * self._interaction, 0):
                name = "lambda"
                if (lam := iterate(name, step, start[1] if start else t, _DIVERGED)) is not None:
                    return energy, t, lam, rdm1(lam)
        a, b = (comb(self.impurity.norb, n) for n in self.impurity.nelec)
        exact = '"fci" or "dmrg"' if a * b < _LARGEST_FCI else '"dmrg"'
        unrestricted = ', or mean_field.method = "uhf"' if self.impurity.restricted else ""
        raise ConvergenceError(
            f"The CCSD {name} equations did not converge, even with level shifts and up to"
            f" solver.max_iterations = {self.options.max_iterations} steps (the Hartree-Fock gap is"
            f" {gap:.2g}). If the impurity is strongly correlated, set solver.method ="
            f" {exact}{unrestricted}."
        )

    def rdm2(self, h1: Array, solution: Solution, progress: Progress) -> Array:
        progress("CCSD 2-RDM")
        state = solution.wave_function
        in_orbitals = rdm2(self._excitations, state["amplitudes"], state["lambdas"], self.team)
        return rotate_two_body(in_orbitals, state["orbitals"].mT, self.team)

    def diagnostics(self, h1: Array, solution: Solution, progress: Progress) -> list[str]:
        if sum(self.impurity.nelec) <= 2:
            return self._two_electron_diagnostics(h1, solution, progress)
        state = solution.wave_function
        canonical = self._scf.canonical(self._scf.determinant(h1, state["orbitals"]))[1]
        t = self._excitations.rotated(state["amplitudes"], state["orbitals"].mT @ canonical)
        blocks = [block for block in self._excitations.blocks(t) if block.size]
        singles = max((np.linalg.norm(b, 2) for b in blocks if b.ndim == 2), default=0.0)
        doubles = max((np.abs(b).max() for b in blocks if b.ndim == 4), default=0.0)
        if singles < _LARGE_SINGLES and doubles < _LARGE_DOUBLES:
            return []
        return [
            f"CCSD has large amplitudes (D1 diagnostic {singles:.2f}, largest double"
            f" {doubles:.2f}), so one determinant is a poor reference. Compare with solver.method"
            ' = "fci" or "dmrg".'
        ]

    def _two_electron_diagnostics(
        self, h1: Array, solution: Solution, progress: Progress
    ) -> list[str]:
        """Every root is an exact state here, however large its amplitudes; is it the lowest?"""
        exact = FciSolver(self.impurity, SolverOptions()).solve(
            h1, None, _SAME_STATE / 10, progress
        )
        excess = solution.energy - exact.energy
        if excess <= _SAME_STATE * max(self._interaction, np.abs(h1).max()):
            return []
        return [
            f"CCSD found an excited state, {excess:.2g} above the ground state. Set solver.method"
            ' = "fci".'
        ]

    @classmethod
    def useful_ranks(
        cls, norb: int, nelec: tuple[int, int], restricted: bool, options: SolverOptions
    ) -> int:
        seconds = cls.cost(norb, nelec, restricted, options)
        return max(int(min(seconds / _LEAST_SECONDS, max(nelec) / _LEAST_OCCUPIED, _MOST_RANKS)), 1)

    @classmethod
    def memory(
        cls, norb: int, nelec: tuple[int, int], restricted: bool, options: SolverOptions
    ) -> float:
        doubles = max(n * (norb - n) for n in nelec) ** 2
        vectors = 2 * _ATTEMPTS[-1][1] / options.ranks + 20
        return 8.0 * (6 * norb**4 + vectors * doubles) * (1 if restricted else 3)

    @classmethod
    def kept_memory(
        cls, norb: int, nelec: tuple[int, int], restricted: bool, options: SolverOptions
    ) -> tuple[float, float]:
        doubles, spins = max(n * (norb - n) for n in nelec) ** 2, 1 if restricted else 3
        return 16.0 * doubles * spins, 8.0 * norb**4 * (1 if restricted else 4)

    @classmethod
    def cost(
        cls, norb: int, nelec: tuple[int, int], restricted: bool, options: SolverOptions
    ) -> float:
        o = sum(nelec) / 2
        v = norb - o
        step = 4e-4 + 6e-9 * norb**4 + 1e-10 * (o * v) ** 2 * (o * o + 8 * o * v + v * v)
        return 25 * step * (1 if restricted else 3)


def _fixed_point(
    name: str,
    update: Callable[[Array], Array],
    vector: Array,
    reach: float,
    threshold: float,
    space: int,
    steps: int,
    progress: Progress,
    team: Team,
) -> Array | None:
    """Iterates `update` with DIIS until its error is below `threshold`.

    Returns None if that fails, or if the first step is longer than `reach`.
    """
    own = team.share(vector.size)
    diis, lengths = Diis(own.stop - own.start, space, team=team), []
    for step in range(steps):
        progress(f"CCSD {name} step {step + 1}")
        updated = update(vector)
        change = updated - vector
        length = np.sqrt(change @ change)
        lengths.append(length)
        stalled = min(lengths) > min(lengths[: -_PATIENCE * space], default=np.inf) / 2
        if team.broadcast(stalled or not length < (_DIVERGED if step else reach), 0):
            return None
        vector = team.all_gather(diis.extrapolate(updated[own], change[own]))
        # The error is a fraction of the step while amplitudes are small, and many times the step
        # when they are large, as the equations are then ill-conditioned.
        error = length * min(0.3 + (np.abs(vector).max() / 0.22) ** 3, 20)
        if team.broadcast(error < threshold, 0):
            return vector
    return None
