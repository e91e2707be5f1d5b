"""Full configuration interaction: the lowest state, or the lowest singlet when restricted.

The wave function holds `ci` (alpha strings, beta strings) in the impurity's own orbitals, with the
sign of its guess, and `gap`, the estimate that turns a residual into an error. A large lattice
impurity has `slices/ci` in place of `ci`; see `sliced_space`. A generalised or a complex
impurity has a flat `ci`; see `spinor_space`.
"""

from functools import cached_property
from itertools import islice
from math import comb

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.errors import ConvergenceError
from dmet_mpi.solvers.base import Poles, Solution, Solver, SolverOptions, WaveFunction, usable
from dmet_mpi.solvers.fci.davidson import Diagonal, davidson, norm, overlaps, pieces
from dmet_mpi.solvers.fci.greens import greens_function
from dmet_mpi.solvers.fci.hamiltonian import StringHamiltonian
from dmet_mpi.solvers.fci.isolation import is_isolated
from dmet_mpi.solvers.fci.sliced_space import SlicedSpace
from dmet_mpi.solvers.fci.space import CiSpace, singlets
from dmet_mpi.solvers.fci.spinor_space import SpinorSpace

_ROUNDING = 2e-14  # relative, of a product with the Hamiltonian
_ROUNDINGS = {np.float64: _ROUNDING, np.float32: 4e-7}
SINGLE_FROM = 5e-5  # the tolerance from which single precision is enough for a large impurity
_LEAST_GAP = 1e-4  # relative; a smaller one would ask for residuals that are out of reach
_DEGENERATE = 1e-6  # levels closer than this, relative to the energy scale, count as one
_NOISE = 0.1  # the norm of what is added to a cold start
_PLACED = 0.05  # the second state's residual over its gap, at which it is clearly another level
SLICED_FROM = 3e5  # determinants of a lattice impurity
NUMBA = 1.2e8  # bytes, for the compiler of the kernels
LEAST_SLICE = 2e5  # determinants that are worth a rank


class FciSolver(Solver):
    is_general = True

    @cached_property
    def _space(self) -> CiSpace:
        if self.impurity.is_general:
            return SpinorSpace(self.impurity, self.team)
        if self._is_sliced(self.impurity.norb, self.impurity.nelec, self.options):
            return SlicedSpace(self.impurity, self.team)
        return CiSpace(self.impurity)

    @property
    def _spaces(self) -> tuple[int, ...]:
        return _spaces(self._space.size, self._is_large)

    @property
    def _is_large(self) -> bool:
        """Whether it is a lattice impurity whose time goes into moving vectors through memory."""
        space = self._space
        return isinstance(space, SlicedSpace | SpinorSpace) and space.size >= SLICED_FROM

    def own_share(self, wave_function: WaveFunction) -> WaveFunction:
        return self._space.own_share(wave_function)

    def solve(
        self, h1: Array, guess: WaveFunction | None, tolerance: float, progress: Progress
    ) -> Solution:
        space = self._space
        space.report_to(progress)
        guess = usable(guess, {space.key: space.shape})
        is_usable, size = space.team.sum(
            np.array([bool(guess), bool(guess and guess[space.key].any())])
        )
        if guess and is_usable == space.team.size and size:
            ci, gap = guess[space.key], float(np.min(guess.get("gap", np.inf)))
        else:
            ci, gap = space.mean_field_ci(), None
        h1, start = space.enter(h1, ci)
        if space.is_tiny:
            progress("FCI")
            energy, vector, gap = self._diagonalise(h1, start / np.linalg.norm(start))
        else:
            energy, vector, gap = self._iterate(h1, start, gap, tolerance, progress)
        vector *= 1 if overlaps(vector, start, space.team) >= 0 else -1
        if vector.dtype != float:
            vector = vector.astype(float)
            vector /= norm(vector, space.team)
        ci = space.leave(vector)
        return Solution(energy, space.hamiltonian.rdm1(ci), {space.key: ci, "gap": np.array([gap])})

    def _diagonalise(self, h1: Array, start: Array) -> tuple[float, Array, float]:
        assert isinstance(self._space.hamiltonian, StringHamiltonian)
        matrix = self._space.hamiltonian.matrix(h1)
        if self.impurity.restricted:
            basis = singlets(self.impurity.norb, self.impurity.nelec[0])
            energies, vectors = np.linalg.eigh(basis.T @ matrix @ basis)
            vectors = basis @ vectors
        else:
            energies, vectors = np.linalg.eigh(matrix)
        # Among exactly degenerate states the nearest to the start is taken, not rounding's pick.
        ground = vectors[:, energies <= energies[0] + 5 * _ROUNDING * np.abs(energies).max()]
        if np.linalg.norm(start @ ground) < 0.1:
            start = _random(0, 0, self._space.size)
        vector = ground @ (start @ ground)
        gap = energies[1] - energies[0] if len(energies) > 1 else 0.0
        return float(energies[0]), vector / np.linalg.norm(vector), float(gap)

    def _iterate(
        self, h1: Array, start: Array, gap: float | None, tolerance: float, progress: Progress
    ) -> tuple[float, Array, float]:
        """Energy, vector and gap by Davidson's method. A cold start has no `gap` yet."""
        space, team = self._space, self._space.team
        dtype = np.float32 if self._is_large and tolerance >= SINGLE_FROM else np.float64
        apply = space.hamiltonian.product(h1, self.impurity.restricted, dtype)
        start = start.astype(dtype, copy=False)
        energies, length = Diagonal.of(space.diagonal(h1), team), norm(start, team)
        scale = _scale(energies, h1)
        rounding = _ROUNDINGS[dtype] * max(scale, energies.largest)

        def threshold(gap: float) -> float:
            # The vector's error is residual / gap, of which only a part reaches the 1-RDM.
            return max(2 * tolerance * min(max(gap, _LEAST_GAP * scale), scale), rounding)

        amplitude, known_gap = _NOISE, np.inf
        if gap is not None:
            progress("FCI step 0")
            image = apply(start)
            energy = float(overlaps(start, image, team)) / length**2
            image -= energy * start
            residual, known_gap = norm(image, team) / length, max(gap, _LEAST_GAP * scale)
            del image
            if residual <= threshold(known_gap) and space.has_right_spin(start / length, tolerance):
                return energy, start / length, min(known_gap, scale)
            amplitude = _NOISE * min(1.0, residual / scale)

        def noisy(weight: float) -> Array:
            # Noise lets in the states of other symmetries. For a guess it is as large as the
            # change of the Hamiltonian, which is what could have brought one of them below.
            return weight * (start / length + amplitude * self._noise(0, energies, scale, dtype))

        vector = noisy(1.0)
        for attempt, size in enumerate(self._spaces):
            steps = davidson(apply, energies, vector, space.projector(attempt > 0), size, team)
            del vector  # every vector counts
            converged = False
            for step, estimate in enumerate(islice(steps, self.options.max_iterations)):
                progress(f"FCI step {step + 1}")
                # A short run sees too large a gap, so the guess's is forgotten only gradually.
                gap = min(estimate.gap, 1.2 * known_gap, scale)
                if converged := estimate.residual <= threshold(gap):
                    break
            steps.close()
            vector, energy, residual = estimate.vector(), estimate.value, estimate.residual
            del estimate
            if converged and space.has_right_spin(vector, tolerance):
                assert gap is not None
                return energy, vector, gap
            vector += noisy(1e-6)  # all that the projection leaves of a pure quintet
        raise ConvergenceError(
            f"FCI did not converge in {len(self._spaces)} rounds of"
            f" {self.options.max_iterations} steps (residual {residual:.1e}). Raise"
            " solver.max_iterations, or loosen solver.tolerance."
        )

    def rdm2(self, h1: Array, solution: Solution, progress: Progress) -> Array:
        progress("FCI 2-RDM")
        self._space.report_to(progress)
        return self._space.hamiltonian.rdm2(solution.wave_function[self._space.key])

    def greens_function(
        self, h1: Array, solution: Solution, depth: int, progress: Progress
    ) -> list[Poles]:
        self._space.report_to(progress)
        ci = solution.wave_function[self._space.key]
        return greens_function(self._space, h1, ci, solution.energy, depth, progress)

    def diagnostics(self, h1: Array, solution: Solution, progress: Progress) -> list[str]:
        """Looks for the lowest other state, of any spin, only as far as it takes to place it."""
        space = self._space
        if space.size == 1:
            return []
        space.report_to(progress)
        h1, ground = space.enter(h1, solution.wave_function[space.key])
        energies = Diagonal.of(space.diagonal(h1), space.team)
        scale = _scale(energies, h1)
        if isinstance(space, SlicedSpace) and is_isolated(
            space, h1, ground, solution.energy, scale, progress
        ):
            return []
        product = space.hamiltonian.product(h1, False)
        deflate, gap = space.deflator(ground), np.inf
        steps = davidson(
            lambda vector: deflate(product(vector)),
            energies,
            self._noise(1, energies, scale),  # not that which picked among degenerate states
            deflate,
            self._spaces[0],
            space.team,
        )
        for step, estimate in enumerate(islice(steps, max(self.options.max_iterations, 200))):
            progress(f"FCI second state, step {step + 1}")
            gap = estimate.value - solution.energy
            if estimate.residual < max(_PLACED * abs(gap), _DEGENERATE * scale):
                break
        steps.close()
        if gap > _DEGENERATE * scale:
            return []
        spin = space.spin_square(estimate.vector()) if self.impurity.restricted else 0.0
        return [_warning(gap, gap > -_DEGENERATE * scale, spin)]

    def _noise(self, seed: int, energies: Diagonal, scale: float, dtype: type = float) -> Array:
        """A unit vector of no symmetry, mostly on the determinants of low energy."""
        noise = _random(seed, self._space.offset, energies.values.size)
        for p in pieces(noise):
            noise[p] /= (energies.values[p].astype(float) - energies.lowest + scale) ** 3
        noise /= norm(noise, self._space.team)
        return noise.astype(dtype, copy=False)

    @classmethod
    def useful_ranks(
        cls, norb: int, nelec: tuple[int, int], restricted: bool, options: SolverOptions
    ) -> int:
        """A rank's share is made of whole strings of the fragment, of which it should have two."""
        if options.is_general and cls is FciSolver:
            return max(int(min(_spinor_size(norb, nelec, options) / LEAST_SLICE, 1e4)), 1)
        if not cls._is_sliced(norb, nelec, options):
            return 1
        size = _count(norb, nelec[0]) * _count(norb, nelec[1])
        return max(int(min(size / LEAST_SLICE, 2 ** (norb // 2 - 1))), 1)

    @classmethod
    def memory(
        cls, norb: int, nelec: tuple[int, int], restricted: bool, options: SolverOptions
    ) -> float:
        if options.is_general:  # each rank also has a few whole vectors
            size = _spinor_size(norb, nelec, options)
            vectors = (2 * _spaces(size, size >= SLICED_FROM)[-1] + 8) / options.ranks + 4
            return 8.0 * size * vectors + 1e3 * norb**4 + NUMBA
        n_a, n_b = (_count(norb, n) for n in nelec)
        sliced, longest = cls._is_sliced(norb, nelec, options), max(n_a, n_b)
        space = _spaces(n_a * n_b, sliced)[-1]
        if sliced:  # with the guess, the diagonal and the search's spare vectors
            vectors, tables = (2 * space + 2.5 + restricted) * n_a * n_b / options.ranks, NUMBA / 8
        else:
            vectors = (2 * space + 14) * n_a * n_b
            matrices = 4 * min(longest, max(2 * min(n_a, n_b), 1000)) ** 2
            tables = matrices + 2 * max(n * (norb - n) for n in nelec) ** 2 * longest
        return 8.0 * (vectors + tables) + 2 * super().memory(norb, nelec, restricted, options)

    @classmethod
    def kept_memory(
        cls, norb: int, nelec: tuple[int, int], restricted: bool, options: SolverOptions
    ) -> tuple[float, float]:
        if options.is_general:
            size = _spinor_size(norb, nelec, options)
            return 8.0 * size, min(8.0 * 30 * size, 2e7 + 8.0 * 3 * size)
        n_a, n_b = (_count(norb, n) for n in nelec)
        longest = max(n_a, n_b)
        if cls._is_sliced(norb, nelec, options):
            tables = (8 * norb**2 + norb**4 / 25) * longest
        else:
            matrices = 4 * min(longest, max(2 * min(n_a, n_b), 1000)) ** 2
            tables = matrices + norb**2 * longest + 3 * norb**4
        return 8.0 * n_a * n_b / options.ranks, 8.0 * tables

    @classmethod
    def cost(
        cls, norb: int, nelec: tuple[int, int], restricted: bool, options: SolverOptions
    ) -> float:
        if options.is_general:
            return 1e-2 + 1e-6 * _spinor_size(norb, nelec, options)
        size = _count(norb, nelec[0]) * _count(norb, nelec[1])
        # Unrestricted integrals may be a lattice's, which take a fifth of this, or a molecule's.
        return 1e-3 + size * norb**4 * (8e-10 if restricted else 1.2e-9)

    @classmethod
    def _is_sliced(cls, norb: int, nelec: tuple[int, int], options: SolverOptions) -> bool:
        """Whatever the number of ranks, so that neither results nor checkpoints depend on it. A
        subclass counts on the whole vector, in PySCF's order."""
        size = _count(norb, nelec[0]) * _count(norb, nelec[1])
        return (
            cls is FciSolver and options.on_site and not options.is_general and size >= SLICED_FROM
        )


def _count(norb: int, n: int) -> float:
    """The number of strings, capped so that products of it are finite floats."""
    return float(min(comb(norb, n), 10**100))


def _spinor_size(norb: int, nelec: tuple[int, int], options: SolverOptions) -> float:
    """The real numbers in a vector over spin orbitals."""
    return _count(norb if options.generalized else 2 * norb, sum(nelec)) * (1 + options.is_complex)


def _spaces(size: float, sliced: bool) -> tuple[int, ...]:
    """The Davidson space of each attempt."""
    if sliced:
        return (6, 12, 20) if size < 1e6 else (6, 12, 12) if size < 5e7 else (3, 3, 3)
    return (24, 48, 96) if size < 1e5 else (20, 24, 24) if size < 1e6 else (12, 20, 20)


def _scale(energies: Diagonal, h1: Array) -> float:
    """A typical excitation energy, which makes thresholds independent of units and shifts."""
    hopping = np.abs(h1 * (1 - np.eye(h1.shape[-1]))).max()
    return (
        float(max((energies.mean - energies.lowest) / 4, hopping, 1e-9 * energies.largest)) or 1.0
    )


def _random(seed: int, start: int, size: int) -> Array:
    """A part of a fixed sequence in (-0.5, 0.5), without any pattern that a symmetry could have."""
    return np.random.Generator(np.random.PCG64(seed).advance(start)).random(size) - 0.5


def _warning(gap: float, degenerate: bool, spin_square: float) -> str:
    if degenerate:
        return (
            f"The FCI ground state is degenerate (the next state is within {abs(gap):.0e}), so its"
            " density is one of many. Try other fragments or another mean field."
        )
    if spin_square > 1:
        return (
            f"A triplet or a state of higher spin (S^2 = {spin_square:.1f}) lies {-gap:.2g} below"
            ' the singlet that restricted FCI returns. Try mean_field.method = "uhf".'
        )
    return (
        f"A state of another symmetry lies {-gap:.2g} below the one that FCI followed. Set"
        " solver.warm_start = false, or tighten solver.tolerance."
    )
