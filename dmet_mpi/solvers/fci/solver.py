"""Full configuration interaction: the lowest state, or the lowest singlet when restricted.

The wave function holds `ci` (alpha strings, beta strings) in the impurity's own orbitals, with the
sign of its guess, and `gap`, the estimate that turns a residual into an error.
"""

from itertools import islice
from math import comb

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.errors import SolverError
from dmet_mpi.solvers.base import Impurity, Solution, Solver, SolverOptions, WaveFunction, usable
from dmet_mpi.solvers.fci.davidson import davidson
from dmet_mpi.solvers.fci.hamiltonian import StringHamiltonian
from dmet_mpi.solvers.fci.space import CiSpace, singlets

_ROUNDING = 2e-14  # relative, of a product with the Hamiltonian
_LEAST_GAP = 1e-4  # relative; a smaller one would ask for residuals that are out of reach
_DEGENERATE = 1e-6  # levels closer than this, relative to the energy scale, count as one
_NOISE = 0.1  # the norm of what is added to a cold start


class FciSolver(Solver):
    def __init__(self, impurity: Impurity, options: SolverOptions) -> None:
        super().__init__(impurity, options)
        self._space = CiSpace(impurity)

    def solve(
        self, h1: Array, guess: WaveFunction | None, tolerance: float, progress: Progress
    ) -> Solution:
        guess = usable(guess, {"ci": self._space.shape})
        if guess and guess["ci"].any():
            ci, gap = guess["ci"], float(np.min(guess.get("gap", np.inf)))
        else:
            ci, gap = self._space.mean_field_ci(), None
        h1, start = self._space.enter(h1, ci)
        if self._space.is_tiny:
            progress("FCI")
            energy, vector, gap = self._diagonalise(h1, start)
        else:
            energy, vector, gap = self._iterate(h1, start, gap, tolerance, progress)
        ci = self._space.leave(vector if vector @ start >= 0 else -vector)
        rdm1 = self._space.hamiltonian.rdm1(ci)
        return Solution(energy, rdm1, {"ci": ci, "gap": np.array([gap])})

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
            start = _random(self._space.size)
        vector = ground @ (start @ ground)
        gap = energies[1] - energies[0] if len(energies) > 1 else 0.0
        return float(energies[0]), vector / np.linalg.norm(vector), float(gap)

    def _iterate(
        self, h1: Array, start: Array, gap: float | None, tolerance: float, progress: Progress
    ) -> tuple[float, Array, float]:
        """Energy, vector and gap by Davidson's method. A cold start has no `gap` yet."""
        apply = self._space.hamiltonian.product(h1, self.impurity.restricted)
        energies = self._space.diagonal(h1)
        scale = _scale(energies, h1)
        rounding = _ROUNDING * max(scale, np.abs(energies).max())

        def threshold(gap: float) -> float:
            # The vector's error is residual / gap, of which only a part reaches the 1-RDM.
            return max(2 * tolerance * min(max(gap, _LEAST_GAP * scale), scale), rounding)

        amplitude, known_gap = _NOISE, np.inf
        if gap is not None:
            progress("FCI step 0")
            image = apply(start)
            energy, known_gap = float(start @ image), max(gap, _LEAST_GAP * scale)
            residual = float(np.linalg.norm(image - energy * start))
            if residual <= threshold(known_gap) and self._space.has_right_spin(start, tolerance):
                return energy, start, min(known_gap, scale)
            amplitude = _NOISE * min(1.0, residual / scale)
        # Noise lets in the states of other symmetries. For a guess it is as large as the change
        # of the Hamiltonian, which is what could have brought one of them below.
        vector = start = start + amplitude * _noise(energies, scale)
        for attempt, space in enumerate(_spaces(self._space.size)):
            steps = davidson(apply, energies, vector, self._space.projector(attempt > 0), space)
            converged = False
            for step, estimate in enumerate(islice(steps, self.options.max_iterations)):
                progress(f"FCI step {step + 1}")
                # A short run sees too large a gap, so the guess's is forgotten only gradually.
                gap = min(estimate.gap, 1.2 * known_gap, scale)
                if converged := estimate.residual <= threshold(gap):
                    break
            vector, energy, residual = estimate.vector(), estimate.value, estimate.residual
            if converged and self._space.has_right_spin(vector, tolerance):
                assert gap is not None
                return energy, vector, gap
            del steps, estimate
            vector = vector + 1e-6 * start  # all that the projection leaves of a pure quintet
        raise SolverError(
            f"FCI did not converge in {len(_spaces(self._space.size))} rounds of"
            f" {self.options.max_iterations} steps (residual {residual:.1e}). Raise"
            " solver.max_iterations, or loosen solver.tolerance."
        )

    def rdm2(self, h1: Array, solution: Solution, progress: Progress) -> Array:
        progress("FCI 2-RDM")
        return self._space.hamiltonian.rdm2(solution.wave_function["ci"])

    def diagnostics(self, h1: Array, solution: Solution, progress: Progress) -> list[str]:
        """Looks for the lowest other state, of any spin, only as far as it takes to place it."""
        if self._space.size == 1:
            return []
        h1, ground = self._space.enter(h1, solution.wave_function["ci"])
        energies = self._space.diagonal(h1)
        scale = _scale(energies, h1)
        product = self._space.hamiltonian.product(h1, symmetric=False)

        def deflate(vector: Array) -> Array:
            return vector - (ground @ vector) * ground

        # Reversed, so that this is not the noise that picked the solution among degenerate states.
        start = _noise(energies[::-1], scale)[::-1]
        steps = davidson(
            lambda v: deflate(product(v)), energies, start, deflate, _spaces(self._space.size)[0]
        )
        for step, estimate in enumerate(islice(steps, max(self.options.max_iterations, 200))):
            progress(f"FCI second state, step {step + 1}")
            gap = estimate.value - solution.energy
            if estimate.residual < max(0.02 * abs(gap), _DEGENERATE * scale):
                break
        if gap > _DEGENERATE * scale:
            return []
        spin = self._space.spin_square(estimate.vector()) if self.impurity.restricted else 0.0
        return [_warning(gap, gap > -_DEGENERATE * scale, spin)]

    @classmethod
    def memory(
        cls, norb: int, nelec: tuple[int, int], restricted: bool, options: SolverOptions
    ) -> float:
        n_a, n_b = (_count(norb, n) for n in nelec)
        space = _spaces(n_a * n_b)[-1]
        vectors = (2.5 * space + 16) * n_a * n_b
        longest = max(n_a, n_b)
        matrices = 8 * min(longest, max(2 * min(n_a, n_b), 1000)) ** 2
        tables = matrices + (norb**2 + 2 * max(n * (norb - n) for n in nelec) ** 2) * longest
        return 8.0 * (vectors + tables) + 2 * super().memory(norb, nelec, restricted, options)

    @classmethod
    def cost(
        cls, norb: int, nelec: tuple[int, int], restricted: bool, options: SolverOptions
    ) -> float:
        size = _count(norb, nelec[0]) * _count(norb, nelec[1])
        # Unrestricted integrals may be a lattice's, which take a fifth of this, or a molecule's.
        return 1e-3 + size * norb**4 * (8e-10 if restricted else 1.2e-9)


def _count(norb: int, n: int) -> float:
    """The number of strings, capped so that products of it are finite floats."""
    return float(min(comb(norb, n), 10**100))


def _spaces(size: float) -> tuple[int, ...]:
    """The Davidson space of each attempt."""
    return (24, 48, 96) if size < 1e6 else (12, 20, 20)


def _scale(energies: Array, h1: Array) -> float:
    """A typical excitation energy, which makes thresholds independent of units and shifts."""
    hopping = np.abs(h1 * (1 - np.eye(h1.shape[-1]))).max()
    rounding = 1e-9 * np.abs(energies).max()
    return float(max((energies.mean() - energies.min()) / 4, hopping, rounding)) or 1.0


def _random(size: int) -> Array:
    """Fixed numbers in (-0.5, 0.5) without any pattern that a symmetry could have."""
    return np.random.default_rng(0).random(size) - 0.5


def _noise(energies: Array, scale: float) -> Array:
    """A unit vector of no symmetry, mostly on the determinants of low energy."""
    noise = _random(energies.size) / (energies - energies.min() + scale) ** 3
    return noise / np.linalg.norm(noise)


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
