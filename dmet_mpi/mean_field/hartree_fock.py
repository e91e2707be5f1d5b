"""Hartree-Fock in orthonormal orbitals through PySCF: which starts to try, and what to accept."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from pyscf import gto, lib, scf
from pyscf.scf import stability
from scipy.special import entr

from dmet_mpi.common import Array, Progress
from dmet_mpi.integrals.base import without_files
from dmet_mpi.mean_field.base import MeanFieldOptions
from dmet_mpi.mean_field.following import FEWEST, Following
from dmet_mpi.mean_field.occupation import occupations, require_gap
from dmet_mpi.mean_field.saved_steps import SavedSteps
from dmet_mpi.mean_field.terms import TermSum
from dmet_mpi.numerics.dense import product
from dmet_mpi.numerics.diis import Diis
from dmet_mpi.numerics.spin import SpinSpace

TOLERANCE = 5e-11  # of the orbital gradient; with ordinary gaps the density is then right to 1e-9
ROUGH = 3e-6  # the gradient at which an energy is known to within `SAME_ENERGY`
SAME_ENERGY = 1e-8  # closer solutions count as one, so that rounding never decides between them
SAME_DENSITY = 1e-6  # likewise for the densities of the two spins
PATIENCE = 20  # DIIS steps that do not halve the error; in long chains the ends take that to settle
DAMPING = 0.8  # the share of the last Fock matrix that a damped step keeps
PLAIN_STEPS = 14, 0.3  # and their damping; enough for a chain of 360 hydrogens
WANDERED = 2 * PATIENCE  # steps to a solution
TIE_ROUNDS = 3  # a tie that only the start has, as in an ion from neutral atoms, is gone by then


@dataclass(frozen=True)
class ScfProblem:
    """Energies are in a unit that makes the largest entries of the Hamiltonian 1 or more."""

    hcore: Array  # (norb, norb)
    terms: TermSum
    nelec: tuple[int, int]
    options: MeanFieldOptions
    noise: float  # the rounding error of an entry of the Fock matrix
    progress: Progress
    saved: SavedSteps = field(default_factory=SavedSteps)

    @property
    def same_energy(self) -> float:
        """Closer solutions count as one. The error of an energy is the square of its gradient's."""
        return max(SAME_ENERGY, 1e3 * self.noise**2)

    def pyscf_object(self, kind: Any, spin: int) -> Any:
        """An object of PySCF's class RHF, UHF or ROHF, whose energy is that of `hcore` and the
        terms. The densities of its RHF hold both spins, and have no spin axis."""
        mol, norb = gto.M(verbose=0), len(self.hcore)
        mol.nelectron, mol.spin = sum(self.nelec), spin
        mf = without_files(kind(mol))

        def per_spin(dm: Any) -> Array:
            density = np.asarray(dm).reshape(-1, norb, norb)
            return density / SpinSpace.of(density).occupancy

        def get_veff(mol: Any, dm: Any, *_: Any, **__: Any) -> Array:
            energy, potential = self.terms.evaluate(per_spin(dm))
            return lib.tag_array(potential.reshape(np.shape(dm)), energy=energy)

        def gen_response(mo_coeff: Any, mo_occ: Any, **_: Any) -> Callable[[Array], Array]:
            orbitals = np.asarray(mo_coeff)
            dm = (orbitals * np.asarray(mo_occ)[..., None, :]) @ orbitals.mT
            respond = self.terms.response(per_spin(dm))
            return lambda change: respond(per_spin(change)).reshape(np.shape(change))

        mf.get_hcore, mf.get_ovlp = lambda *_: self.hcore, lambda *_: np.eye(norb)
        mf.get_veff, mf.gen_response, mf.direct_scf = get_veff, gen_response, False
        mf.energy_tot = lambda dm, h1e, vhf: float(np.sum(h1e * np.asarray(dm))) + vhf.energy
        return mf


def second_order(mf: Any, tolerance: float = TOLERANCE) -> Any:
    """PySCF's second-order solver for this object, which by default stalls at 1e-7."""
    return mf.newton().set(
        ah_lindep=tolerance**3, ah_conv_tol=tolerance**3, conv_tol_grad=tolerance
    )


@dataclass(frozen=True)
class ScfSolution:
    density: Array  # (nspin, norb, norb)
    fock: Array  # the same shape
    free_energy: float
    error: float
    converged: bool
    iterations: int
    broke_tie: bool  # the start's Fermi level was degenerate


def solve_hartree_fock(
    problem: ScfProblem, guesses: Sequence[Array], polarised: Sequence[Array]
) -> tuple[ScfSolution, tuple[str, ...]]:
    """The lowest solution from `guesses`, densities (norb, norb) of one spin, and warnings.

    Each start has `max_iterations` steps of its own. The `polarised` ones have both spins, and are
    for UHF. The first of them goes before all others, and the rest count only if they converge.
    """
    options = problem.options
    if options.restricted or options.smearing_beta is not None or problem.noise >= ROUGH:
        return _accepted(problem, _search(problem, guesses, polarised))
    # Most of what UHF's search passes are saddle points, often in valleys too flat to converge in.
    best = _search(replace(problem, noise=ROUGH), guesses, polarised)
    return refine_hartree_fock(problem, best) if best.converged else _accepted(problem, best)


def _search(
    problem: ScfProblem, guesses: Sequence[Array], polarised: Sequence[Array]
) -> ScfSolution:
    options = problem.options
    starts = [*polarised[:1], *(np.array([guess] * len(options.spins)) for guess in guesses)]
    magnetic = polarised[1:]
    stable: list[float] = []
    found = [_Run(problem, stable).solve(start) for start in starts]
    found += [each for start in magnetic if (each := _Run(problem, stable).solve(start)).converged]
    if (
        not options.restricted
        and options.smearing_beta is None
        and any(each.iterations > WANDERED for each in found)
    ):
        # Rounding then decides where DIIS ends, but not where a descent does.
        descents = (_Run(problem, stable).descend(start) for start in (*starts, *magnetic))
        found += [each for each in descents if each.converged]
    best = _lowest(found, problem)
    unpolarized = np.ptp(best.density, axis=0).max() < SAME_DENSITY and not options.restricted
    if (
        options.smearing_beta is not None
        and best.converged
        and (unpolarized or best.iterations > PATIENCE)
    ):
        # Only determinants have a stability analysis, so ask it for a way down from what may be a
        # saddle point.
        cold = replace(problem, options=replace(options, smearing_beta=None))
        start = _Run(cold, []).solve(best.density).density
        best = _lowest([best, _Run(problem, []).solve(start)], problem)
    return best


def refine_hartree_fock(
    problem: ScfProblem, found: ScfSolution
) -> tuple[ScfSolution, tuple[str, ...]]:
    """The same solution more precisely or with better integrals, without a test of stability."""
    refined = _Run(problem, []).solve(found.density, is_stable=True)
    steps = found.iterations + refined.iterations
    return _accepted(problem, replace(refined, iterations=steps, broke_tie=found.broke_tie))


def continue_hartree_fock(problem: ScfProblem, start: Array) -> tuple[ScfSolution, tuple[str, ...]]:
    """The solution next to the densities `start`, which are those of a nearby Hamiltonian."""
    return _accepted(problem, _Run(problem, []).solve(start))


def _accepted(problem: ScfProblem, best: ScfSolution) -> tuple[ScfSolution, tuple[str, ...]]:
    options = problem.options
    if not best.converged:
        return best, options.unconverged(
            f"the mean field is not converged after {best.iterations} steps "
            f"(gradient {best.error:.1e})",
            "Raise mean_field.max_iterations, set or lower mean_field.smearing_beta if the gap is "
            "small",
        )
    if options.smearing_beta is None:
        for mo_energy, n in zip(np.linalg.eigvalsh(best.fock), problem.nelec, strict=False):
            require_gap(mo_energy, 1.0, n)
    tie = (
        "the mean field started from a degenerate Fermi level and opened a gap by choosing among "
        "those orbitals, so it may break the system's symmetry; compare with "
        'mean_field.smearing_beta or mean_field.method = "uhf"'
    )
    return best, ((tie,) if best.broke_tie and options.restricted else ())


def _lowest(solutions: Sequence[ScfSolution], problem: ScfProblem) -> ScfSolution:
    """Of those with the lowest free energy, the first that converged, or else the first."""
    limit = min(each.free_energy for each in solutions) + problem.same_energy
    return max((s for s in solutions if s.free_energy <= limit), key=lambda s: s.converged)


class _Run(lib.diis.DIIS):
    """A PySCF object for one start, with the hooks that PySCF offers.

    Its own DIIS stalls at gradients of 1e-7, and its smearing cannot fill a spin or leave it empty.
    """

    def __init__(self, problem: ScfProblem, stable: list[float]) -> None:
        """`stable` holds the energies of the solutions that are known to be minima."""
        self.problem, self.stable, self.beta = problem, stable, problem.options.smearing_beta
        self.restricted, self.steps, self.tie = problem.options.restricted, 0, False
        self.shape = (2 - self.restricted, *problem.hcore.shape)
        self._lowest: tuple[float, Any] = np.inf, None  # an energy of this run, and its orbitals
        kind = scf.hf.RHF if self.restricted else scf.uhf.UHF
        mf = self.mf = problem.pyscf_object(kind, problem.nelec[0] - problem.nelec[1])
        mf.get_occ, mf.diis, mf.conv_check = self._get_occ, self, False
        if problem.options.tolerance and self.beta is None and len(problem.hcore) >= FEWEST:
            mf.eig, mf.check_linear_dependency = Following(problem.nelec), lambda *_: None

    def solve(self, density: Array, is_stable: bool = False) -> ScfSolution:
        """A restricted solution that DIIS finds unaided is kept even if it is a saddle point: it
        is the symmetric one that every other program reports."""
        found = self._diis(self._as_pyscf(self.problem.saved.begin(density)))
        if self.beta is not None:
            while not found.converged and self._steps_left:
                found = self._diis(self._as_pyscf(found.density), damped=self.steps // 2)
            return found
        if found.converged and (is_stable or self.restricted and not self.tie):
            return found
        if not found.converged and self._steps_left and self.restricted:
            found = self._after_plain_steps(density) or found
        if not found.converged and self._steps_left:
            found = self._second_order(self._lowest[1])  # DIIS may have climbed since
        return self._stable(found)

    def descend(self, density: Array) -> ScfSolution:
        """Without DIIS: damped steps that settle the occupations, and then second-order ones."""
        density = self.problem.saved.begin(density)
        self.mf.damp, self.mf.diis_start_cycle = DAMPING, self._steps_left
        self._iterate(self.mf, PATIENCE, self._as_pyscf(density), most=TIE_ROUNDS + 2)
        return self._stable(self._second_order(self.mf.mo_coeff))

    def _stable(self, found: ScfSolution) -> ScfSolution:
        """Follow instabilities down to a minimum."""
        while found.converged and self._steps_left and (start := self._downhill(found)) is not None:
            lower = self._second_order(start)
            if lower.free_energy > found.free_energy - self.problem.same_energy:
                break
            found = lower
        return replace(found, iterations=self.steps)

    @property
    def _steps_left(self) -> int:
        return max(self.problem.options.max_iterations - self.steps, 0)

    @property
    def _undecided(self) -> bool:
        """Whether a degenerate Fermi level is still filled evenly."""
        return self.beta is None and bool((self._filled % 1).any())

    def _as_pyscf(self, matrices: Array) -> Array:
        return 2 * matrices[0] if self.restricted else matrices

    def _after_plain_steps(self, density: Array) -> ScfSolution | None:
        """In a long chain DIIS is drawn to a saddle point, which steps without it lead away from.
        This is a start of its own, and counts only if it ends lower than all before it."""
        spent, self.steps = self.steps, 0
        found = self._diis(self._as_pyscf(density), *PLAIN_STEPS)
        if found.converged and found.free_energy <= self._lowest[0] + self.problem.same_energy:
            return found
        self.steps = spent
        return None

    def _diis(self, dm: Array, damped: int = 0, damping: float = DAMPING) -> ScfSolution:
        mf, self._history = self.mf, Diis(int(np.prod(self.shape)), 12)
        mf.damp, mf.diis_start_cycle = damping if damped else 0.0, damped + 1
        return self._iterate(mf, damped + PATIENCE, dm)

    def _second_order(self, mo_coeff: Any) -> ScfSolution:
        newton = second_order(self.mf, max(TOLERANCE, self.problem.noise))
        found = self._iterate(newton, self._steps_left, mo_coeff, self.mf.mo_occ)
        self.mf.mo_coeff = newton.mo_coeff
        return found

    def _iterate(self, mf: Any, patience: int, *start: Any, most: int = 0) -> ScfSolution:
        """Run a solver until it has converged, or has not halved its error in `patience` steps."""
        steps: list[ScfSolution] = []
        errors: list[float] = []

        def check_convergence(local: dict[str, Any]) -> bool:
            fock, dm = np.asarray(local["fock"]), np.asarray(local["dm"])
            error = float(np.abs(self._error(fock, dm, local.get("fock_last"))).max())
            done = error <= max(TOLERANCE, self.problem.noise) and not self._undecided
            energy, entropy = local["e_tot"], np.sum(entr(self._filled) + entr(1 - self._filled))
            energy -= 2 * entropy / self.shape[0] / self.beta if self.beta else 0
            self.steps += 1
            self.problem.progress(f"mean field, step {self.steps}, gradient {error:.1e}")
            density, fock = dm.reshape(self.shape) / (1 + self.restricted), fock.reshape(self.shape)
            steps[:] = [ScfSolution(density, fock, energy, error, done, self.steps, self.tie)]
            self.problem.saved.keep(density)
            errors.append(np.inf if self._undecided else error)
            rank = np.inf if self._undecided else energy
            if rank <= self._lowest[0] + self.problem.same_energy:
                self._lowest = rank, local["mo_coeff"]
            return done or min(errors) > min(errors[:-patience], default=np.inf) / 2

        mf.check_convergence, mf.max_cycle = check_convergence, most or max(self._steps_left, 1)
        mf.kernel(*start)
        return steps[0]

    def _downhill(self, found: ScfSolution) -> Any:
        """Orbitals beyond the saddle point that was found last, or None if it is a minimum."""
        known = any(
            abs(found.free_energy - energy) < self.problem.same_energy for energy in self.stable
        )
        if known or all(n in (0, self.shape[1]) for n in self.problem.nelec):
            return None
        analyse = stability.uhf_internal
        if self.restricted:  # in a long chain, PySCF's three roots cost more than the solution did
            analyse = partial(stability.rhf_internal, nroots=1)
        mo_coeff, is_stable = analyse(self.mf, with_symmetry=False, return_status=True)
        self.stable += [found.free_energy] if is_stable else []
        return None if is_stable else mo_coeff

    def _error(self, fock: Array, dm: Array, previous: Any) -> Array:
        if self.beta is not None:  # the commutator is blind to wrong fractional occupations
            return fock - previous
        half = product(np.asarray(fock), np.asarray(dm))
        return (half - half.mT) / (1 + self.restricted)

    def update(self, overlap: Array, dm: Array, fock: Array, *_: Any, f_prev: Array) -> Array:
        if self._undecided:
            return fock
        return self._history.extrapolate(np.asarray(fock), self._error(fock, dm, f_prev))

    def _get_occ(self, mo_energy: Any, mo_coeff: Any) -> Array:
        """A degenerate Fermi level is filled evenly at first. If it stays, its orbitals are turned,
        in place, to a gauge that rounding errors do not decide."""
        spins = zip(np.reshape(mo_energy, self.shape[:2]), self.problem.nelec, strict=False)
        self._filled = np.array([occupations(e, 1.0, n, self.beta) for e, n in spins])
        for spin, filled in enumerate(self._filled):
            shell = (filled > 0) & (filled < 1)
            if (
                self.beta is None
                and shell.any()
                and self.steps >= min(TIE_ROUNDS, self.problem.options.max_iterations - 1)
            ):
                orbitals = mo_coeff if self.restricted else mo_coeff[spin]
                tied, weights = orbitals[:, shell], np.sqrt(np.arange(len(filled)))
                orbitals[:, shell] = tied @ np.linalg.eigh((tied.T * weights) @ tied)[1]
                filled[:], self.tie = np.arange(len(filled)) < self.problem.nelec[spin], True
        return self._as_pyscf(self._filled)


def polarized(
    guess: Array,
    sites: Array,
    hcore: Array,
    nelec: tuple[int, int],
    moments: Sequence[float] | None = None,
) -> Array:
    """`guess` for two spins, with each site's open shells polarised: up to these `moments`, or else
    fully and against those of its neighbours."""
    _, sites = np.unique(sites, return_inverse=True)
    membership = np.eye(sites.max() + 1)[sites]
    polarization = np.zeros_like(guess)
    signs = alternating_signs(np.sqrt(membership.T @ hcore**2 @ membership))
    for site, sign in enumerate(signs):
        block = np.ix_(sites == site, sites == site)
        filling, orbitals = np.linalg.eigh(guess[block])
        room = np.minimum(filling, 1 - filling).clip(0)
        share = sign if moments is None else np.clip(moments[site] / (2 * room.sum() + 1e-9), -1, 1)
        polarization[block] = share * (orbitals * room) @ orbitals.T
    if np.trace(polarization).round(6) * (nelec[0] - nelec[1]) < 0:
        polarization = -polarization
    return np.array([guess + polarization, guess - polarization])


def alternating_signs(coupling: Array) -> Array:
    """+1 or -1 for each site, taken in order of their coupling to those that have a sign."""
    # Rounded so that equal bonds are equal; the floor makes far-apart sites alternate too.
    coupling = coupling - np.diag(np.diag(coupling))
    coupling = (coupling / (coupling.max() or 1.0)).round(8) + 1e-10
    signs = np.zeros(len(coupling))
    for _ in range(len(signs)):
        site = np.argmax(np.where(signs == 0, coupling @ np.abs(signs), -1).round(9))
        signs[site] = -1 if coupling[site] @ signs > 1e-12 else 1
    return signs
