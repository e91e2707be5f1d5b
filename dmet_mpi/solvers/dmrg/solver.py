"""The density matrix renormalisation group, for impurities beyond FCI.

The wave function holds the matrix product state, the `order` of the orbitals on its chain, and
the weight `discarded` in the last sweep.
"""

from math import comb

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.errors import SolverError
from dmet_mpi.numerics.tensors import adjoint, nearest_orthogonal, rotate_two_body
from dmet_mpi.solvers.base import Impurity, Solution, Solver, SolverOptions, WaveFunction, usable
from dmet_mpi.solvers.dmrg.mps import Chain, open_chain, working_memory
from dmet_mpi.solvers.dmrg.sharing import can_share_folder, has_mpi
from dmet_mpi.solvers.fci.solver import FciSolver

_TIGHTEST = 1e-10  # of the 1-RDM; block2's eigensolver resolves no more
# The sweeps that grow a random state: each one's share of the bond dimension, and its noise.
_WARM_UP = ((0.15, 1e-3),) * 4 + ((0.4, 1e-4),) * 2 + ((1.0, 1e-6),) * 2
_SHARED_FROM = 10  # orbitals; a smaller impurity takes about a second
_LARGE_DISCARDED = 1e-5  # the energy is then wrong in its fourth digit


class DmrgSolver(Solver):
    is_general = True

    def __init__(self, impurity: Impurity, options: SolverOptions) -> None:
        super().__init__(impurity, options)
        # block2 cannot sweep over two sites or a single state, and is slow on little more.
        tiny = comb(impurity.norb, impurity.nelec[0]) * comb(impurity.norb, impurity.nelec[1]) < 30
        self._exact = FciSolver(impurity, options) if tiny else None
        self._local = _local_orbitals(impurity)

    def solve(
        self, h1: Array, guess: WaveFunction | None, tolerance: float, progress: Progress
    ) -> Solution:
        if self._exact:
            return self._exact.solve(h1, guess, tolerance, progress)
        bond = self.options.bond_dimension
        guess = usable(guess, {"order": (self.impurity.norb,), "discarded": (1,)})
        with open_chain(self.impurity, bond, self.team) as chain:
            warm = guess is not None and chain.load(guess)
            order = guess["order"].astype(int) if guess and warm else self._order()
            orbitals = self._local[:, :, order]
            one_body, eri, constant = _with_penalty(self.impurity, h1)
            chain.set_hamiltonian(
                adjoint(orbitals) @ one_body @ orbitals, rotate_two_body(eri, orbitals)
            )
            discarded = guess["discarded"][0] if guess and warm else warm_up(chain, bond, progress)
            rdm1, discarded = self._converge(chain, discarded, tolerance, progress)
            state = {**chain.export(), "order": order, "discarded": np.array([discarded])}
            rdm1 = orbitals @ rdm1 @ adjoint(orbitals)
            return Solution(chain.energy() + constant, rdm1, state, _uncertainty(discarded))

    def _order(self) -> Array:
        """Orbitals that the mean field entangles go close together."""
        weights = np.zeros(self._local.shape[1:])
        for matrix in (self.impurity.mean_field_rdm1, self.impurity.h1):
            links = np.abs(adjoint(self._local) @ matrix @ self._local) ** 2 * (
                1 - np.eye(len(weights))
            )
            weights += links.sum(axis=0) / (links.max() or 1.0)
        return fiedler_order(weights)

    def _converge(
        self, chain: Chain, discarded: float, tolerance: float, progress: Progress
    ) -> tuple[Array, float]:
        """Sweeps until the 1-RDM stands; returns it and the discarded weight."""
        rdm1, change = chain.rdm1(), np.inf
        for step in range(self.options.max_iterations):
            progress(f"DMRG sweep {step + 1}")
            allowed = max(tolerance, _uncertainty(discarded), _TIGHTEST)
            discarded = chain.sweep(self.options.bond_dimension, 0.0, residual=allowed)
            if step % 2:  # truncation makes the two ends of the chain differ, so compare like ends
                previous, rdm1 = rdm1, chain.rdm1()
                change = max(float(np.abs(rdm1 - previous).max()), allowed / 2)
                if change <= max(tolerance, _uncertainty(discarded), _TIGHTEST):
                    return rdm1, discarded
        raise SolverError(
            f"DMRG did not converge in {self.options.max_iterations} sweeps (the density still"
            f" moves by {change:.1e}). Raise solver.max_iterations or solver.bond_dimension."
        )

    def rdm2(self, h1: Array, solution: Solution, progress: Progress) -> Array:
        if self._exact:
            return self._exact.rdm2(h1, solution, progress)
        progress("DMRG 2-RDM")
        with open_chain(self.impurity, self.options.bond_dimension, self.team) as chain:
            if not chain.load(solution.wave_function):
                raise SolverError("The DMRG state is not of this block2. Run with --overwrite.")
            rdm2 = chain.rdm2()
        return rotate_two_body(rdm2, self._local[:, :, solution.wave_function["order"]].mT)

    def diagnostics(self, h1: Array, solution: Solution, progress: Progress) -> list[str]:
        if self._exact:
            return self._exact.diagnostics(h1, solution, progress)
        warnings = discarded_warnings(solution.wave_function["discarded"][0])
        if not can_share_folder(self.team):
            warnings.append(
                "DMRG gained nothing from its ranks. Set solver.scratch to a folder all nodes "
                "share."
            )
        return warnings

    @classmethod
    def useful_ranks(
        cls, norb: int, nelec: tuple[int, int], restricted: bool, options: SolverOptions
    ) -> int:
        """block2 deals the terms out by their first orbital, and knows only MPI's world."""
        fits = norb >= _SHARED_FROM and options.world <= norb // 2
        return options.world if options.world > 1 and fits and has_mpi() else 1

    @classmethod
    def memory(
        cls, norb: int, nelec: tuple[int, int], restricted: bool, options: SolverOptions
    ) -> float:
        integrals = 3 * super().memory(norb, nelec, restricted, options)
        return working_memory(norb, options.bond_dimension) + integrals

    @classmethod
    def kept_memory(
        cls, norb: int, nelec: tuple[int, int], restricted: bool, options: SolverOptions
    ) -> tuple[float, float]:
        bond = min(options.bond_dimension, 4 ** min(norb // 2, 16))
        return 2.0 * norb * bond**2, 0.0

    @classmethod
    def cost(
        cls, norb: int, nelec: tuple[int, int], restricted: bool, options: SolverOptions
    ) -> float:
        bond = min(options.bond_dimension, 2 ** min(norb, 32))
        return 2e-4 * norb**3 * (1 + bond / 20 + (bond / 60) ** 2) * (1 if restricted else 2)


def fiedler_order(weights: Array) -> Array:
    """The order on a chain that keeps orbitals with a large weight between them close together."""
    # A weak chain in the given order joins separate parts and settles ties.
    weights = weights + 1e-4 * (np.eye(len(weights), k=1) + np.eye(len(weights), k=-1))
    fiedler = np.linalg.eigh(np.diag(weights.sum(axis=0)) - weights)[1][:, 1]
    return np.argsort(np.round(fiedler * np.copysign(1, fiedler[0]), 9), kind="stable")


def warm_up(chain: Chain, bond: int, progress: Progress, roots: int = 1) -> float:
    """Grows a random state; returns the weight discarded in the last sweep."""
    sizes = [min(bond, max(60, round(share * bond))) for share, _ in _WARM_UP]
    chain.randomise(sizes[0], roots)
    for step, (size, (_, noise)) in enumerate(zip(sizes, _WARM_UP, strict=True)):
        progress(f"DMRG warm-up sweep {step + 1}")
        discarded = chain.sweep(size, noise, residual=np.sqrt(noise) / 3)
    return discarded


def discarded_warnings(discarded: float) -> list[str]:
    warning = f"DMRG discarded a weight of {discarded:.0e}. Raise solver.bond_dimension."
    return [warning] if discarded >= _LARGE_DISCARDED else []


def _with_penalty(impurity: Impurity, h1: Array) -> tuple[Array, Array, float]:
    """H + w (N_even - n_even)^2, if the impurity has that number to keep: block2 cannot."""
    if (n := impurity.n_even) is None:
        return h1, impurity.eri, 0.0
    even = np.diag(1 - np.arange(impurity.norb) % 2)
    weight = 2 * float(np.linalg.norm(h1[0], 2) + np.abs(impurity.eri).max())  # above any level
    eri = impurity.eri + 2 * weight * np.multiply.outer(even, even)
    return h1 + weight * (1 - 2 * n) * even, eri, weight * n**2


def _uncertainty(discarded: float) -> float:
    """How far truncation moves the 1-RDM from one sweep to the next, at the most."""
    return max(5 * discarded, 1e-3 * discarded**0.5)


def _local_orbitals(impurity: Impurity) -> Array:
    """Orbitals (nspin, norb, norb) in which each bath orbital belongs to one of the fragment's.

    A bath in any other gauge entangles the whole chain. This one is also the same for both spins
    and from one iteration to the next, whatever gauge the bath comes in.
    """
    n = impurity.n_fragment
    orbitals = np.broadcast_to(
        np.eye(impurity.norb, dtype=impurity.h1.dtype), impurity.h1.shape
    ).copy()
    if impurity.norb == 2 * n:
        orbitals[:, n:, n:] = nearest_orthogonal(impurity.mean_field_rdm1[:, n:, :n])
    return orbitals
