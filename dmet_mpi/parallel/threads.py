"""The number of BLAS and OpenMP threads of this rank. What the user has set is left alone."""

import os
import sys
from collections.abc import Sequence
from typing import Any

from dmet_mpi.parallel.machine import Place, core_share

OPENMP = "OMP_NUM_THREADS"  # every library obeys it
VARIABLES = {
    "openblas": "OPENBLAS_NUM_THREADS",
    "mkl": "MKL_NUM_THREADS",
    "blis": "BLIS_NUM_THREADS",
}


class Threads:
    def __init__(self) -> None:
        names = (OPENMP, *VARIABLES.values())
        self.user_settings = {name: os.environ[name] for name in names if os.environ.get(name)}
        self._libraries: dict[str, tuple[Any, int]] = {}  # with their original thread counts
        self._n_modules = 0

    def start_single(self) -> None:
        """Before numpy loads: keep every rank from starting a thread for every core of the node."""
        if OPENMP not in self.user_settings:
            os.environ[OPENMP] = "1"

    def use(self, count: int) -> None:
        if OPENMP in self.user_settings:
            return
        if len(sys.modules) != self._n_modules:  # an import may have brought a library
            from threadpoolctl import ThreadpoolController

            self._n_modules = len(sys.modules)
            for library in ThreadpoolController().lib_controllers:
                if VARIABLES.get(library.internal_api) not in self.user_settings:
                    self._libraries.setdefault(library.filepath, (library, library.num_threads))
        for library, _ in self._libraries.values():
            library.set_num_threads(count)

    def restore(self) -> None:
        for library, original in self._libraries.values():
            library.set_num_threads(original)


def thread_warnings(places: Sequence[Place]) -> list[str]:
    """On the settings of any rank: a batch system may give each node its own."""
    found: dict[tuple[str, str], str] = {}
    for rank, place in enumerate(places):
        for name, value in place.thread_settings:
            count = value.split(",")[0]
            if (name, count) in found or not count.isdecimal() or int(count) == 1:
                continue
            if int(count) > (cores := core_share(places, rank, range(len(places)))):
                where = f" on rank {rank} ({place.node})" if rank else ""
                found[name, count] = (
                    f"{name}={count}{where} starts more threads than a rank has cores ({cores}), "
                    "which is slow; unset it, or give each rank more cores"
                )
    return list(found.values())
