"""The number of BLAS and OpenMP threads of this rank. What the user has set is left alone."""

import os
import sys
from typing import Any

from threadpoolctl import ThreadpoolController

VARIABLES = {
    "openmp": ("OMP_NUM_THREADS",),
    "blas": ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS"),
}


class Threads:
    def __init__(self) -> None:
        self.user_settings = {n: os.environ[n] for n in VARIABLES["blas"] if os.environ.get(n)}
        self._managed = [
            api for api, names in VARIABLES.items() if self.user_settings.keys().isdisjoint(names)
        ]
        self._libraries: dict[str, tuple[Any, int]] = {}  # with their original thread counts
        self._n_modules = 0

    def start_single(self) -> None:
        """Before numpy loads: keep every rank from starting a thread for every core of the node."""
        if "openmp" in self._managed:
            os.environ["OMP_NUM_THREADS"] = "1"

    def use(self, count: int) -> None:
        if self._managed and len(sys.modules) != self._n_modules:  # an import may bring a library
            self._n_modules = len(sys.modules)
            for library in ThreadpoolController().select(user_api=self._managed).lib_controllers:
                self._libraries.setdefault(library.filepath, (library, library.num_threads))
        for library, _ in self._libraries.values():
            library.set_num_threads(count)

    def restore(self) -> None:
        for library, original in self._libraries.values():
            library.set_num_threads(original)
