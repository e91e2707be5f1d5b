"""Full configuration interaction: the lowest state, or the lowest singlet when restricted.

The wave function holds `ci` (alpha strings, beta strings) in the impurity's own orbitals, with the
sign of its guess, and `gap`, the estimate that turns a residual into an error.
"""

from functools import cached_property, lru_cache
from itertools import islice
from math import comb

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.errors import SolverError
from dmet_mpi.solvers.base import Impurity, Solution, Solver, SolverOptions, WaveFunction, usable
from dmet_mpi.solvers.ci_hamiltonian import (
    StringHamiltonian,
    ci_hamiltonian,
    diagonal,
    is_balanced,
    is_sparse,
)
from dmet_mpi.solvers.davidson import Operator, davidson
from dmet_mpi.solvers.scf import HartreeFock
from dmet_mpi.solvers.strings import apply_spin_square, singlet_part, strings
from dmet_mpi.solvers.tensors import rotate_two_body

_DIAGONALISED = 120  # the most determinants for which the whole matrix is diagonalised
_DEGENERATE = 1e-6  # levels closer than this, relative to the energy scale, count as one
_NOISE = 0.1


class FciSolver(Solver):
    def __init__(self, impurity: Impurity, options: SolverOptions) -> None:
        super().__init__(impurity, options)
        self._strings = [strings(impurity.norb, n) for n in impurity.nelec]
        self._shape = (self._strings[0].size, self._strings[1].size)
        self._size = self._shape[0] * self._shape[1]
        self._orbitals: Array | None = None  # those we work in; None for the impurity's own
        eri = impurity.eri
        if (
            self._size > _DIAGONALISED
            and is_balanced(impurity.norb, impurity.nelec)
            and not is_sparse(eri)
        ):
            # Davidson's preconditioner is best in the orbitals that hold the lowest determinant:
            # canonical ones near equilibrium, local ones for stretched bonds.
            orbitals = self._canonical
            rotated = rotate_two_body(eri, orbitals)
            lowest = diagonal(orbitals.mT @ impurity.h1 @ orbitals, rotated, impurity.nelec).min()
            if lowest < diagonal(impurity.h1, eri, impurity.nelec).min():
                self._orbitals, eri = orbitals, rotated
                self._overlaps = [
                    s.rotation(u) for s, u in zip(self._strings, orbitals, strict=False)
                ]
        self._hamiltonian = ci_hamiltonian(eri, impurity.nelec)

    @cached_property
    def _canonical(self) -> Array:
        potential = HartreeFock(self.impurity).potential(self.impurity.mean_field_rdm1)
        return np.linalg.eigh(self.impurity.h1 + potential)[1]

    def _enter(self, h1: Array, ci: Array) -> tuple[Array, Array]:
        """A one-body matrix and a flat, normalised vector in the working orbitals."""
        if self._orbitals is not None:
            h1 = self._orbitals.mT @ h1 @ self._orbitals
            ci = self._overlaps[0].T @ ci @ self._overlaps[-1]
        return h1, ci.ravel() / np.linalg.norm(ci)

    def _leave(self, vector: Array) -> Array:
        ci = vector.reshape(self._shape)
        return ci if self._orbitals is None else self._overlaps[0] @ ci @ self._overlaps[-1].T

    def solve(
        self, h1: Array, guess: WaveFunction | None, tolerance: float, progress: Progress
    ) -> Solution:
        guess = usable(guess, {"ci": self._shape})
        if guess and guess["ci"].any():
            ci, gap = guess["ci"], float(np.min(guess.get("gap", np.inf)))
        else:
            alpha, beta = self._strings
            orbitals = self._canonical
            ci, gap = np.outer(alpha.determinant(orbitals[0]), beta.determinant(orbitals[-1])), None
        h1, start = self._enter(h1, ci)
        if self._size <= _DIAGONALISED:
            progress("FCI")
            energy, vector, gap = self._diagonalise(h1, start)
        else:
            energy, vector, gap = self._iterate(h1, start, gap, tolerance, progress)
        ci = self._leave(vector if vector @ start >= 0 else -vector)
        return Solution(energy, self._hamiltonian.rdm1(ci), {"ci": ci, "gap": np.array([gap])})

    def _diagonalise(self, h1: Array, start: Array) -> tuple[float, Array, float]:
        assert isinstance(self._hamiltonian, StringHamiltonian)
        matrix = self._hamiltonian.matrix(h1)
        if self.impurity.restricted:
            singlets = _singlets(self.impurity.norb, self.impurity.nelec[0])
            levels, vectors = np.linalg.eigh(singlets.T @ matrix @ singlets)
            vectors = singlets @ vectors
        else:
            levels, vectors = np.linalg.eigh(matrix)
        # Among exactly degenerate states the nearest to the start is taken, not rounding's pick.
        ground = vectors[:, levels <= levels[0] + 1e-13 * np.abs(levels).max()]
        vector = ground @ ((start + 1e-3 * _random(self._size)) @ ground)
        gap = levels[1] - levels[0] if len(levels) > 1 else 0.0
        return float(levels[0]), vector / np.linalg.norm(vector), float(gap)

    def _iterate(
        self, h1: Array, start: Array, gap: float | None, tolerance: float, progress: Progress
    ) -> tuple[float, Array, float]:
        """Energy, vector and gap by Davidson's method. A cold start has no `gap` yet."""
        apply = self._hamiltonian.product(h1, self.impurity.restricted)
        energies = diagonal(h1, self._hamiltonian.eri, self.impurity.nelec).ravel()
        scale = _scale(energies, h1)
        rounding = 2e-14 * max(scale, np.abs(energies).max())

        def threshold(gap: float) -> float:
            # The vector's error is residual / gap, of which a tenth or so reaches the 1-RDM.
            return max(4 * tolerance * min(max(gap, 1e-4 * scale), scale), rounding)

        amplitude, known_gap = _NOISE, np.inf
        if gap is not None:
            progress("FCI step 0")
            image = apply(start)
            energy, known_gap = float(start @ image), max(gap, 1e-4 * scale)
            residual = float(np.linalg.norm(image - energy * start))
            if residual <= threshold(known_gap) and self._has_right_spin(start, tolerance):
                return energy, start, min(known_gap, scale)
            amplitude = _NOISE * min(1.0, residual / scale)
        # Noise lets in the states of other symmetries. For a guess it is as large as the change
        # of the Hamiltonian, which is what could have brought one of them below.
        vector = start = start + amplitude * _noise(energies, scale)
        for attempt, space in enumerate(_spaces(self._size)):
            steps = davidson(apply, energies, vector, self._projector(attempt > 0), space)
            converged = False
            for step, estimate in enumerate(islice(steps, self.options.max_iterations)):
                progress(f"FCI step {step + 1}")
                # A short run sees too large a gap, so the guess's is forgotten only gradually.
                gap = min(estimate.gap, 2 * known_gap, scale)
                if converged := estimate.residual <= threshold(gap):
                    break
            vector, energy, residual = estimate.vector(), estimate.value, estimate.residual
            if converged and self._has_right_spin(vector, tolerance):
                assert gap is not None
                return energy, vector, gap
            del steps, estimate
            vector = vector + 1e-6 * start  # all that the projection leaves of a pure quintet
        raise SolverError(
            f"FCI did not converge in {len(_spaces(self._size))} rounds of"
            f" {self.options.max_iterations} steps (residual {residual:.1e}). Raise"
            " solver.max_iterations, or loosen solver.tolerance."
        )

    def _projector(self, strict: bool) -> Operator:
        """Symmetry alone removes triplets; the costly projection is for when quintets intrude."""
        norb, n = self.impurity.norb, self.impurity.nelec[0]

        def project(vector: Array) -> Array:
            if not self.impurity.restricted:
                return vector
            ci = vector.reshape(self._shape)
            return (singlet_part(ci, norb, n) if strict else (ci + ci.T) / 2).ravel()

        return project

    def _spin_square(self, vector: Array) -> float:
        ci = vector.reshape(self._shape)
        return float(np.vdot(ci, apply_spin_square(ci, self.impurity.norb, self.impurity.nelec[0])))

    def _has_right_spin(self, vector: Array, tolerance: float) -> bool:
        return not self.impurity.restricted or self._spin_square(vector) <= max(tolerance, 1e-14)

    def rdm2(self, h1: Array, solution: Solution, progress: Progress) -> Array:
        progress("FCI 2-RDM")
        return self._hamiltonian.rdm2(solution.wave_function["ci"])

    def doubts(self, h1: Array, solution: Solution, progress: Progress) -> list[str]:
        """Looks for the lowest other state, of any spin, only as far as it takes to place it."""
        if self._size == 1:
            return []
        h1, ground = self._enter(h1, solution.wave_function["ci"])
        energies = diagonal(h1, self._hamiltonian.eri, self.impurity.nelec).ravel()
        scale = _scale(energies, h1)
        product = self._hamiltonian.product(h1, symmetric=False)

        def deflate(vector: Array) -> Array:
            return vector - (ground @ vector) * ground

        # Reversed, so that this is not the noise that picked the solution among degenerate states.
        start = _noise(energies[::-1], scale)[::-1]
        steps = davidson(
            lambda v: deflate(product(v)), energies, start, deflate, _spaces(self._size)[0]
        )
        for step, estimate in enumerate(islice(steps, max(self.options.max_iterations, 200))):
            progress(f"FCI second state, step {step + 1}")
            gap = estimate.value - solution.energy
            if estimate.residual < max(0.02 * abs(gap), _DEGENERATE * scale):
                break
        if gap > _DEGENERATE * scale:
            return []
        spin = self._spin_square(estimate.vector()) if self.impurity.restricted else 0.0
        return [_doubt(gap, gap > -_DEGENERATE * scale, spin)]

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
    return float(max((energies.mean() - energies.min()) / 4, hopping)) or 1.0


def _random(size: int) -> Array:
    """Fixed numbers in (-0.5, 0.5) without any pattern that a symmetry could have."""
    return np.random.default_rng(0).random(size) - 0.5


def _noise(energies: Array, scale: float) -> Array:
    """A unit vector of no symmetry, mostly on the determinants of low energy."""
    noise = _random(energies.size) / (energies - energies.min() + scale) ** 3
    return noise / np.linalg.norm(noise)


@lru_cache(maxsize=16)
def _singlets(norb: int, n: int) -> Array:
    """An orthonormal basis (determinants, singlets)."""
    size = strings(norb, n).size
    units = np.eye(size * size).reshape(-1, size, size)
    values, vectors = np.linalg.eigh([apply_spin_square(u, norb, n).ravel() for u in units])
    return vectors[:, values < 1]


def _doubt(gap: float, degenerate: bool, spin_square: float) -> str:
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
