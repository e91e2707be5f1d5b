"""The only user of block2: a matrix product state in a scratch folder, and as plain arrays."""

import hashlib
import mmap
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError, SolverError
from dmet_mpi.numerics.team import Team
from dmet_mpi.numerics.tensors import symmetrized
from dmet_mpi.solvers.base import Impurity, WaveFunction
from dmet_mpi.solvers.dmrg.sharing import scratch_folder

try:
    from pyblock2.driver.core import DMRGDriver, SymmetryTypes
except ImportError as error:
    raise InputError(
        f'solver.method: "dmrg" needs block2, which could not be imported ({error}). Install it'
        " with `pip install block2`, or choose another solver."
    ) from None

_TAG = "KET"


@cache
def _version() -> str:
    """Which decides whether a saved state can be loaded. A build from source has no number."""
    for distribution in ("block2", "block2-mpi"):
        with suppress(PackageNotFoundError):
            return version(distribution)
    return f"source {Path(sys.modules['block2'].__file__ or __file__).stat().st_size}"


def working_memory(norb: int, bond_dimension: int) -> float:
    """Bytes for the renormalised operators: about norb^2 sparse matrices on each side."""
    bond = min(bond_dimension, 4 ** min(norb // 2, 16))
    return 2e8 + 16.0 * norb**2 * bond**2


def _stack_size(working: int) -> int:
    """block2 ends the process if its stack runs out, and also if it cannot reserve it. It fills
    about a sixth of `working`, and untouched pages cost nothing, so take much, but try it first."""
    for size in (4 * working, 2 * working, working):
        with suppress(OSError, OverflowError), _reserved(size), _reserved(working):
            return size
    raise MemoryError(f"{2 * working / 1e9:.3g} GB of addresses cannot be reserved")


def _reserved(size: int) -> mmap.mmap:
    return mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)


def _symmetry(impurity: Impurity) -> Any:
    """What block2 keeps: the total spin, S_z, or only the number of fermions."""
    kind = SymmetryTypes.SU2 if impurity.restricted else SymmetryTypes.SZ
    kind = SymmetryTypes.SGF if impurity.spins.is_generalized else kind
    return kind | SymmetryTypes.CPX if np.iscomplexobj(impurity.h1) else kind


@contextmanager
def open_chain(impurity: Impurity, bond_dimension: int, team: Team) -> Iterator["Chain"]:
    """A chain with its own scratch folder. block2's state is global: open one at a time."""
    pools = [pool["num_threads"] for pool in threadpool_info()]
    try:
        # block2 sets the process's thread counts; leaving the limiter puts them back.
        with scratch_folder(team) as (scratch, sharing), threadpool_limits(None):
            stack = _stack_size(int(working_memory(impurity.norb, bond_dimension)))
            sharing.meet()
            driver = DMRGDriver(
                stack_mem=stack,
                scratch=scratch,
                n_threads=min(pools, default=1),
                symm_type=_symmetry(impurity),
                mpi=sharing.size > 1,
            )
            try:
                yield Chain(driver, impurity, sharing)
            finally:
                driver.finalize()
    except (OSError, RuntimeError, MemoryError) as error:
        raise SolverError(
            f"DMRG failed: {error}. If memory or scratch space ran out, lower"
            " solver.bond_dimension or set solver.scratch to a larger disk."
        ) from error


class Chain:
    """One state. All orbital indices here are positions on the chain.

    A rank cannot withdraw from block2's collectives, so the team meets before each call of it. All
    go by the first member's numbers, which so take the same branches.
    """

    def __init__(self, driver: Any, impurity: Impurity, team: Team) -> None:
        self._driver, self._spins, self._team = driver, impurity.spins, team
        self._folder = Path(driver.scratch)
        self._kind = f"{_version()} {impurity.h1.shape} {impurity.nelec}"
        n_alpha, n_beta = impurity.nelec
        spin = 0 if self._spins.is_generalized else n_alpha - n_beta
        spin = abs(spin) if self._spins.is_restricted else spin
        driver.initialize_system(impurity.norb, n_elec=n_alpha + n_beta, spin=spin)
        driver.bw.b.Random.rand_seed(1)
        self._state: Any = None
        self._hamiltonian: Any = None

    @property
    def _ready(self) -> Any:
        self._team.meet()
        return self._driver

    def randomise(self, bond_dimension: int, roots: int = 1) -> None:
        self._state = self._ready.get_random_mps(_TAG, bond_dim=bond_dimension, nroots=roots)

    def each_rdm1(self, roots: int) -> list[Array]:
        """Of so many states that were swept together, the lowest first."""
        together, found = self._state, []
        for root in range(roots):
            if roots > 1:
                self._state = self._ready.split_mps(together, root, f"ROOT{root}")
            found.append(self.rdm1())
        return found

    def levels(self) -> Array:
        """The eigenvalues of the last sweep."""
        return np.real(np.ravel(self._driver.get_dmrg_results()[2][-1]))

    def set_hamiltonian(self, h1: Array, eri: Array) -> None:
        h1, eri = np.array(h1, order="C"), np.array(eri, order="C")
        integrals = (h1[0], eri[0]) if len(h1) == 1 else (tuple(h1), tuple(eri))
        self._hamiltonian = self._ready.get_qc_mpo(*integrals, integral_cutoff=1e-14, iprint=0)

    def sweep(self, bond_dimension: int, noise: float, residual: float) -> float:
        """One two-site sweep; returns the largest weight that it discarded."""
        self._ready.dmrg(
            self._hamiltonian,
            self._state,
            n_sweeps=1,
            tol=0.0,
            bond_dims=[bond_dimension],
            noises=[noise],
            thrds=[residual**2],
            cutoff=1e-24,
            dav_max_iter=200,
            store_wfn_spectra=False,
        )
        return self._team.broadcast(float(self._driver.get_dmrg_results()[1][-1]), 0)

    def energy(self) -> float:
        """That of the truncated state, which the sweeps' own eigenvalues undercut."""
        state = self._ready.copy_mps(self._state, "COPY")
        energy = self._ready.expectation(state, self._hamiltonian, state)
        return self._team.broadcast(float(np.real(energy)), 0)

    def rdm1(self) -> Array:
        rdm1 = self._team.broadcast(np.array(self._ready.get_1pdm(self._state)), 0)
        return symmetrized(rdm1.reshape(-1, *rdm1.shape[-2:]).mT) / self._spins.occupancy

    def rdm2(self) -> Array:
        rdm2 = self._team.broadcast(np.array(self._ready.get_2pdm(self._state)), 0)
        return rdm2.reshape(-1, *rdm2.shape[-4:]).transpose(0, 1, 4, 2, 3)

    def export(self) -> WaveFunction:
        """The state's files as bytes, each under its name and a digest of them all.

        So two states never share keys, and nobody extrapolates them element by element.
        """
        files = {}
        if self._team.rank == 0:
            self._state.info.save_data(str(self._folder / f"{_TAG}-mps_info.bin"))
            files = {p.name: p.read_bytes() for p in self._folder.iterdir() if _is_ours(p.name)}
        digest = self._digest(files := self._team.broadcast(files, 0))
        return {f"{digest}:{name}": np.frombuffer(data, np.uint8) for name, data in files.items()}

    def load(self, arrays: WaveFunction) -> bool:
        """Takes up an exported state, unless it was changed or is of another block2 or size."""
        keys = [key.partition(":") for key in arrays if _is_ours(key.partition(":")[2])]
        files = {key[2]: arrays["".join(key)].tobytes() for key in keys}
        if {key[0] for key in keys} != {self._digest(files)}:
            return False
        for name, data in files.items() if self._team.rank == 0 else ():
            (self._folder / name).write_bytes(data)
        self._state = self._ready.load_mps(_TAG)
        return True

    def _digest(self, files: dict[str, bytes]) -> str:
        digest = hashlib.sha256(self._kind.encode())
        for name in sorted(files):
            digest.update(name.encode() + files[name])
        return digest.hexdigest()[:16]


def _is_ours(name: str) -> bool:
    return (
        re.fullmatch(rf"{_TAG}-mps_info\.bin|F\.MPS\.(INFO\.)?{_TAG}\.[A-Z.\-0-9]+", name)
        is not None
    )
