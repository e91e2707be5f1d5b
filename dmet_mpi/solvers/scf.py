"""Hartree-Fock on an impurity: DIIS, then DIIS with a level shift, then second-order steps.

Orbitals are arrays (nspin, norb, norb) with the occupied columns first.
"""

from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.errors import ConvergenceError
from dmet_mpi.numerics.diis import Diis
from dmet_mpi.numerics.tensors import adjoint, symmetrized
from dmet_mpi.solvers.base import Impurity

_ROUNDING = 2e-15  # relative, of an entry of the Fock matrix
_DEGENERATE = 1e-9  # a smaller gap or relative curvature is zero by symmetry
_DIIS_STEPS = 60  # DIIS that has not converged by then is wandering
_MAX_ROTATION = 0.4  # radians, within which the energy is nearly quadratic


@dataclass(frozen=True)
class Determinant:
    orbitals: Array  # (nspin, norb, norb)
    density: Array  # (nspin, norb, norb)
    fock: Array  # (nspin, norb, norb)
    commutator: Array  # FD - DF, flattened
    energy: float

    @property
    def gradient(self) -> float:
        return float(np.linalg.norm(self.commutator))


class HartreeFock:
    """The mean-field equations of one impurity, for any one-body matrix."""

    def __init__(self, impurity: Impurity) -> None:
        n, eri = impurity.norb, impurity.eri
        self.nocc = impurity.nelec[: len(impurity.h1)]
        self._occupied = (np.arange(n) < np.array(self.nocc)[:, None])[:, None, :]
        self._occupancy = impurity.spins.occupancy
        if len(eri) == 1:
            self._response = (self._occupancy * eri[0] - eri[0].transpose(0, 3, 2, 1)).reshape(
                n * n, -1
            )
        else:
            aa, bb = ((v - v.transpose(0, 3, 2, 1)).reshape(n * n, -1) for v in eri[::2])
            ab = eri[1].reshape(n * n, -1)
            self._response = np.block([[aa, ab], [ab.T, bb]])

    def veff(self, density: Array) -> Array:
        """The Coulomb and exchange potential of densities (..., nspin, norb, norb)."""
        return (density.conj().reshape(-1, len(self._response)) @ self._response).reshape(
            density.shape
        )

    def determinant(self, h1: Array, orbitals: Array) -> Determinant:
        density = (orbitals * self._occupied) @ adjoint(orbitals)
        fock = h1 + self.veff(density)
        product = fock @ density
        energy = float(np.vdot(h1 + fock, density).real) * self._occupancy / 2
        return Determinant(orbitals, density, fock, (product - adjoint(product)).ravel(), energy)

    def nearest(self, h1: Array, density: Array) -> Determinant:
        """The determinant of the most occupied natural orbitals of any Hermitian `density`."""
        return self.determinant(h1, np.linalg.eigh(-density)[1])

    def canonical(self, state: Determinant) -> tuple[Array, Array]:
        """Levels (nspin, norb) and orbitals, diagonal within the occupied and within the empty."""
        lift = 4 * np.linalg.norm(state.fock) or 1.0
        projected = state.density @ state.fock
        coupling = projected - projected @ state.density
        mo_energy, orbitals = np.linalg.eigh(
            state.fock - coupling - adjoint(coupling) - lift * state.density
        )
        return mo_energy + lift * self._occupied[:, 0], orbitals

    def gap(self, mo_energy: Array) -> float:
        """The least distance from an occupied level up to an empty one of the same spin."""
        pairs = zip(mo_energy, self.nocc, strict=True)
        return float(min((e[n] - e[n - 1] for e, n in pairs if 0 < n < len(e)), default=np.inf))

    def converge(
        self,
        h1: Array,
        start: Determinant,
        aufbau: bool,
        tolerance: float,
        max_iterations: int,
        progress: Progress,
    ) -> Determinant:
        """The solution reached from `start`, with the lowest levels filled or else the nearest."""
        scale = float(np.abs(start.fock).max())
        # An error in the density is the gradient over a gap, which is rarely below a tenth.
        threshold = max(0.2 * tolerance * min(scale, 1.0), _ROUNDING * scale * h1.shape[-1])
        steps = min(max_iterations, _DIIS_STEPS)
        state = self._iterate(h1, start, aufbau, 0.0, threshold, steps, progress)
        if state is None and aufbau:
            shift = float(np.abs(start.fock - h1).max())
            state = self._iterate(h1, start, aufbau, shift, threshold, steps, progress)
        if state is None and not aufbau:
            state = self._newton(h1, start, False, threshold, steps, progress)
        # A branch of solutions can end, but there is always a minimum.
        if state is None or state.gradient > threshold:
            state = self._newton(h1, start, True, threshold, max_iterations, progress)
        if state.gradient > threshold:
            raise ConvergenceError(
                f"The impurity's Hartree-Fock equations did not converge in {max_iterations} steps"
                f" (gradient {state.gradient:.1e}), with DIIS or with second-order steps. Raise"
                ' solver.max_iterations, or set solver.method = "fci".'
            )
        return state

    def _iterate(
        self,
        h1: Array,
        state: Determinant,
        aufbau: bool,
        shift: float,
        threshold: float,
        steps: int,
        progress: Progress,
    ) -> Determinant | None:
        """Roothaan steps with DIIS; None if they fail."""
        diis = Diis(h1.size, 10, h1.dtype)
        for step in range(steps):
            progress(f"Hartree-Fock step {step + 1}")
            fock = state.fock - shift * state.density
            if state.gradient > threshold:
                fock = diis.extrapolate(fock, state.commutator)
            elif not aufbau or self.gap(self.canonical(state)[0]) > -_DEGENERATE:
                return state
            elif step > 0:
                return None
            orbitals = np.linalg.eigh(fock)[1]
            if not aufbau:
                weights = ((state.density @ orbitals) * orbitals.conj()).real.sum(
                    axis=1, keepdims=True
                )
                orbitals = np.take_along_axis(orbitals, np.argsort(-weights), axis=2)
            state = self.determinant(h1, orbitals)
        return None

    def _newton(
        self,
        h1: Array,
        state: Determinant,
        minimise: bool,
        threshold: float,
        steps: int,
        progress: Progress,
    ) -> Determinant:
        """Damped Newton steps, down to a minimum or else to the nearest stationary point."""
        for step in range(steps):
            progress(f"Hartree-Fock second-order step {step + 1}")
            generators, gradient, hessian = self._derivatives(state)
            curvatures, modes = np.linalg.eigh(hessian)
            flat = _DEGENERATE * np.abs(curvatures).max(initial=1e-100)
            downhill = minimise and curvatures.min(initial=0.0) < -1e3 * flat
            if state.gradient <= threshold and not downhill:
                break
            signed = np.abs(curvatures) if minimise else curvatures
            lengths = -(gradient @ modes) * signed / (curvatures**2 + flat**2)
            if downhill:
                lengths[0] += np.copysign(_MAX_ROTATION, lengths[0])
            lengths *= _MAX_ROTATION / max(float(np.linalg.norm(lengths)), _MAX_ROTATION)
            rotation = np.tensordot(modes @ lengths, generators, axes=1)
            state = self._line_search(h1, state, rotation, minimise)
        return state

    def _derivatives(self, state: Determinant) -> tuple[Array, Array, Array]:
        """Generators (m, nspin, norb, norb) of the rotations, and the energy's derivatives."""
        allowed = self._occupied & ~self._occupied.mT
        spin, empty, filled = np.nonzero(allowed)
        c = state.orbitals
        excitations = np.zeros((len(spin), *c.shape), c.dtype)
        excitations[np.arange(len(spin)), spin] = (
            c[spin, :, empty][:, :, None] * c[spin, :, filled][:, None, :].conj()
        )
        if np.iscomplexobj(c):
            excitations = np.concatenate([excitations, 1j * excitations])
        generators, changes = excitations - adjoint(excitations), excitations + adjoint(excitations)
        response = state.fock @ generators - generators @ state.fock + self.veff(changes)

        def coordinates(matrices: Array) -> Array:
            values = (adjoint(c) @ matrices @ c)[..., allowed]
            return np.concatenate([values.real, values.imag], -1) if np.iscomplexobj(c) else values

        return generators, coordinates(state.fock), symmetrized(coordinates(response))

    def _line_search(
        self, h1: Array, state: Determinant, rotation: Array, minimise: bool
    ) -> Determinant:
        identity = np.eye(h1.shape[-1])
        noise = 50 * _ROUNDING * np.abs(state.fock).sum()
        for halving in range(1, 12):
            half = rotation / 2**halving
            orbitals = np.linalg.solve(identity - half, (identity + half) @ state.orbitals)
            trial = self.determinant(h1, orbitals)
            if trial.energy < state.energy + noise if minimise else trial.gradient < state.gradient:
                break
        return trial
