"""A user's program with a bath and an update of its own; test_own_parts.py starts it."""

import sys

import numpy as np

import dmet_mpi
from dmet_mpi import Bath, EmbeddingBasis, Step, Update

TABLES = {
    "system": {"kind": "hubbard", "shape": [10], "U": 4},
    "fragments": {"shape": [2], "symmetry": False},
}


class QrBath(Bath):
    """The span of D[environment, fragment] by a QR decomposition. It counts its own uses."""

    def basis(self, low_level, fragment, saved, progress):
        uses = saved.get("uses", 0) + 1
        assert uses == low_level.iteration
        own = np.eye(low_level.hamiltonian.norb)[:, fragment]
        coupling = low_level.density[0] @ own
        coupling[fragment] = 0
        return EmbeddingBasis(np.hstack([own, np.linalg.qr(coupling)[0]])[None], {"uses": uses})


class DampedFit(Update):
    """Fits the mean of the new blocks and the last target, which it has to remember."""

    def step(self, state, fock, rdm1, settled, progress):
        assert bool(state.update) == bool(state.iterations)
        last = state.update.get("target", state.density[0])
        target, fragments = (last + rdm1[0]) / 2, self.fragmentation.fragments
        blocks = [target[np.ix_(each, each)] for each in fragments]
        fit = dmet_mpi.fit_density(fock[0], blocks, fragments, 5, tolerance=1e-6)
        change, density = np.abs(target - last).max(), fit.density[None]
        return Step(density, fock, change, self.compare(density, fock, rdm1), {"target": target})


if __name__ == "__main__":
    parts = {"bath": QrBath(), "update": DampedFit}
    dmet_mpi.run(TABLES, overrides=sys.argv[1:], output="out", restart=True, **parts)
