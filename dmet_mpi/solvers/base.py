"""The one interface of all impurity solvers.

Arrays lead with a spin axis of length 1 (restricted) or 2 (unrestricted), and 1-RDMs are per spin
in both cases. Two-body arrays lead with an axis of length 1, or 3 for (aa, ab, bb), and are in
chemists' order. The energy is

    restricted:    2 h.g + 1/2 V.G                                    (G summed over spins)
    unrestricted:  h_a.g_a + h_b.g_b + 1/2 V_aa.G_aa + V_ab.G_ab + 1/2 V_bb.G_bb

    generalised:   h.g + 1/2 V.G                                      (one channel of spin orbitals)

with G[p, q, r, s] = <p+ r+ s q>, as in PySCF. A complex 1-RDM is g[p, q] = <q+ p>, so that h.g
stands for Tr(h g).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.errors import SolverError
from dmet_mpi.numerics.spin import SpinSpace
from dmet_mpi.numerics.team import ALONE, Team

# All that a solver needs to start from an earlier solution. It goes into checkpoints as it is.
WaveFunction = dict[str, Array]
# Of an array whose name begins so, each member of a team holds some rows, in the order of ranks.
SLICES = "slices/"


@dataclass(frozen=True)
class Impurity:
    """An impurity Hamiltonian in orthonormal orbitals, of which the fragment's come first."""

    h1: Array  # (nspin, norb, norb), without the chemical potential
    eri: Array  # (1 or 3, norb, norb, norb, norb)
    nelec: tuple[int, int]
    n_fragment: int
    # (nspin, norb, norb); idempotent unless the mean field was smeared
    mean_field_rdm1: Array
    generalized: SpinSpace | None = None  # the spin space, unless it is collinear
    # In a generalised space: the fermions in the even orbitals, if an exact solver must keep them.
    n_even: int | None = None

    @property
    def norb(self) -> int:
        return self.h1.shape[-1]

    @property
    def spins(self) -> SpinSpace:
        return self.generalized or SpinSpace.of(self.h1)

    @property
    def is_general(self) -> bool:
        """Whether it is complex or generalised, which only a solver that `is_general` is given."""
        return self.spins.is_generalized or np.iscomplexobj(self.h1)

    @property
    def restricted(self) -> bool:
        return self.spins.is_restricted


@dataclass(frozen=True)
class Context:
    """Where an impurity stands in its calculation, for a solver that asks."""

    fragment: int  # its index, or -1 for an active region
    constant: float  # the energy of all else, without the chemical potential's term
    orbitals: Array  # (nspin, any, norb), over a molecule's basis, or else over the local orbitals
    scratch: Path | None = None  # for a function: an empty folder that lasts as long as the call


@dataclass(frozen=True)
class SolverOptions:
    max_iterations: int = 200
    bond_dimension: int = 500
    on_site: bool = False  # a Hubbard lattice's interaction, and a bath no larger than its fragment
    ranks: int = 1  # that share the impurity; for `Solver.memory`
    world: int = 1  # the size of MPI's world, if this impurity may have all of it
    generalized: bool = False  # the orbitals are spin orbitals, and `nelec` is (N, 0)
    is_complex: bool = False
    scratch: str | None = None  # the folder for temporary files, before its variables are expanded

    @property
    def is_general(self) -> bool:
        return self.generalized or self.is_complex


@dataclass(frozen=True)
class Solution:
    """A ground state."""

    energy: float
    rdm1: Array  # (nspin, norb, norb), symmetric
    wave_function: WaveFunction = field(default_factory=dict)
    # How far the 1-RDM's elements can scatter whatever the tolerance, as with a truncated DMRG
    # state. A search on the electron count cannot resolve less than this.
    uncertainty: float = 0.0


@dataclass(frozen=True)
class States:
    """The lowest few states of an impurity."""

    energies: Array  # (roots,), rising
    spin_squares: Array  # (roots,), or empty where the two spins have orbitals of their own
    rdm1: Array  # (nspin, norb, norb), of the lowest
    warnings: list[str]
    noise: float = 0.0  # the standard error of the energies
    total_rdm1: Array | None = None  # (norb, norb): the sum over these states and both spins


@dataclass(frozen=True)
class Poles:
    """One channel's Green's function, G_pq(z) = sum_j A_pj A_qj* / (z - e_j)."""

    energies: Array  # e: first those of removing an electron, and then those of adding one
    amplitudes: Array  # A (norb, poles), with A A^H = 1
    n_removal: int

    @property
    def fermi_level(self) -> float:
        """The middle between the two kinds."""
        removal, addition = np.split(self.energies, [self.n_removal])
        return float(np.mean([*np.sort(removal)[-1:], *np.sort(addition)[:1]]))


def usable(guess: WaveFunction | None, shapes: dict[str, tuple[int, ...]]) -> WaveFunction | None:
    """The guess if it has finite arrays of these names and shapes. Any other is not an error."""
    if guess is None or any(k not in guess or guess[k].shape != s for k, s in shapes.items()):
        return None
    return guess if all(np.isfinite(guess[key]).all() for key in shapes) else None


class Solver(ABC):
    """Solves one impurity for several one-body matrices: one for each chemical potential tried.

    What a method returns depends only on the impurity and on its arguments, never on earlier
    calls. That makes results independent of the number of ranks and of restarts.
    """

    team: Team = ALONE  # set before the first solve; its members all make the same calls
    context: Callable[[], Context]  # set like `team`
    is_general = False  # whether it takes complex impurities, and those of a generalised spin space

    def __init__(self, impurity: Impurity, options: SolverOptions) -> None:
        if impurity.restricted and impurity.nelec[0] != impurity.nelec[1]:
            raise SolverError(
                f"A restricted impurity cannot hold {impurity.nelec[0]} alpha and"
                f' {impurity.nelec[1]} beta electrons. Set mean_field.method = "uhf".'
            )
        self.impurity = impurity
        self.options = options

    @abstractmethod
    def solve(
        self, h1: Array, guess: WaveFunction | None, tolerance: float, progress: Progress
    ) -> Solution:
        """The ground state with `h1` (nspin, norb, norb) in place of the impurity's own.

        `tolerance` is the error allowed in the 1-RDM's elements. `guess` comes from a nearby
        Hamiltonian with the same numbers of orbitals and electrons. It may be a linear
        extrapolation of two wave functions, so it need not be normalised. Raises `SolverError`.
        """

    @abstractmethod
    def rdm2(self, h1: Array, solution: Solution, progress: Progress) -> Array:
        """The 2-RDM (1 or 3, norb, norb, norb, norb) of a solution for `h1`."""

    def spin_rdms(self, h1: Array, solution: Solution, rdm2: Array) -> tuple[Array, Array]:
        """The 1-RDM and the 2-RDM that <S^2> is taken with, given the solution's own `rdm2`."""
        return solution.rdm1, rdm2

    def noise(self, solution: Solution) -> tuple[float, float]:
        """The standard errors of the energy and of each element of the RDMs, if they are random."""
        return 0.0, 0.0

    def diagnostics(self, h1: Array, solution: Solution, progress: Progress) -> list[str]:
        """Reasons not to trust a solution. Asked for the final iteration only: it may be slow."""
        return []

    def greens_function(
        self, h1: Array, solution: Solution, depth: int, progress: Progress
    ) -> list[Poles]:
        """For each channel, if the solver can. An iterative one takes `depth` steps."""
        raise NotImplementedError

    @classmethod
    def has_greens_function(cls) -> bool:
        return cls.greens_function is not Solver.greens_function

    def own_share(self, wave_function: WaveFunction) -> WaveFunction:
        """A wave function whose `SLICES` were cut in any way, cut as this team needs them."""
        return wave_function

    @classmethod
    def useful_ranks(
        cls, norb: int, nelec: tuple[int, int], restricted: bool, options: SolverOptions
    ) -> int:
        """How many ranks can share one solve."""
        return 1

    @classmethod
    def memory(
        cls, norb: int, nelec: tuple[int, int], restricted: bool, options: SolverOptions
    ) -> float:
        """The peak bytes of one solve on each of its ranks, beside earlier wave functions."""
        return 8.0 * norb**4 * (3 if restricted else 9)

    @classmethod
    def kept_memory(
        cls, norb: int, nelec: tuple[int, int], restricted: bool, options: SolverOptions
    ) -> tuple[float, float]:
        """The bytes of one wave function, and those that the solver holds between solves."""
        return 0.0, 0.0

    @classmethod
    def cost(
        cls, norb: int, nelec: tuple[int, int], restricted: bool, options: SolverOptions
    ) -> float:
        """A rough time of one solve in seconds, to share impurities out before any is timed."""
        return 1e-3 + 1e-8 * norb**5
