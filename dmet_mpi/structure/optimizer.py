"""The search for a minimum or a saddle point, by geomeTRIC (Wang and Song, JCP 144, 214108)."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
from geometric.engine import Engine
from geometric.errors import GeomOptNotConvergedError
from geometric.internal import DelocalizedInternalCoordinates
from geometric.molecule import Molecule
from geometric.optimize import Optimize
from geometric.params import OptParams
from pyscf.data.nist import BOHR

from dmet_mpi import scratch
from dmet_mpi.common import Array
from dmet_mpi.errors import ConvergenceError
from dmet_mpi.report.log import Log
from dmet_mpi.report.text import count, entry
from dmet_mpi.structure.surface import Surface
from dmet_mpi.structure.vibrations import Vibrations, straightened

# A third of the usual forces, as soft modes need for their frequencies.
LIMITS = {"convergence_grms": 1e-4, "convergence_gmax": 1.5e-4}
SADDLE = {"transition": True, "trust": 0.05, "tmax": 0.1}  # angstrom; enough for a rough start
NOISE = 20.0  # 1 / cm; the grid alone can make so soft a mode imaginary
PUSH = 0.3  # bohr, by which the farthest atom is moved along a mode that is followed
ROUNDS = 4


@dataclass(frozen=True)
class Stationary:
    coordinates: Array
    energy: float
    hessian: Array
    n_gradients: int

    @property
    def in_angstrom(self) -> Array:
        return BOHR * self.coordinates


def stationary_point(surface: Surface, is_saddle: bool, max_steps: int, log: Log) -> Stationary:
    """With no imaginary mode, or with one for a saddle point. Any further one is followed."""
    data = surface.functional.molecule
    coordinates = data.coordinates
    for _ in range(ROUNDS):
        coordinates = straightened(_optimized(surface, coordinates, is_saddle, max_steps, log))
        energy = surface.at(coordinates).energy
        log(entry("Hessian", f"from {count(2 * coordinates.size, 'gradient')}"))
        hessian = surface.hessian(coordinates) if len(coordinates) > 1 else np.zeros((3, 3))
        modes = Vibrations.of(data, coordinates, hessian)
        imaginary = modes.frequencies[modes.frequencies < -NOISE]
        if len(imaginary) == is_saddle:
            return Stationary(coordinates, energy, hessian, len(surface.points))
        if len(imaginary) < is_saddle:
            raise ConvergenceError(
                "geometry.optimize: the search for a saddle point has ended where no mode is "
                "imaginary. Begin with the bonds that form and break a third longer than usual."
            )
        log(entry("Imaginary mode", f"of {-imaginary[int(is_saddle)]:.0f} / cm, which is followed"))
        mode = modes.modes[int(is_saddle)]
        coordinates = coordinates + PUSH * mode / np.linalg.norm(mode, axis=1).max()
    raise ConvergenceError(
        f"geometry.optimize: after {ROUNDS} searches, there are still too many imaginary modes. "
        "Begin from another geometry."
    )


class _Engine(Engine):
    def __init__(self, molecule: Molecule, surface: Surface, log: Log) -> None:
        super().__init__(molecule)
        self.surface, self.log = surface, log

    def calc_new(self, coords: Array, dirname: str) -> dict[str, Any]:
        point = self.surface.at(coords.reshape(-1, 3).copy())
        force = np.linalg.norm(point.gradient, axis=1).max()
        self.log(entry("Geometry step", f"{point.energy:.8f}, largest force {force:.1e}"))
        return {"energy": point.energy, "gradient": point.gradient.ravel().copy()}


def _optimized(surface: Surface, start: Array, is_saddle: bool, max_steps: int, log: Log) -> Array:
    if len(start) == 1:
        return start
    logging.getLogger("geometric").addHandler(logging.NullHandler())
    logging.getLogger("geometric").propagate = False  # our own log says how it goes
    molecule = Molecule()
    molecule.elem, molecule.xyzs = list(surface.functional.molecule.symbols), [BOHR * start]
    molecule.build_topology()
    keys: dict[str, Any] = LIMITS | {"maxiter": max_steps, "frequency": False}
    if is_saddle:
        surface.at(start)
        keys |= SADDLE | {"hess_data": surface.hessian(start).tolist()}
    system = DelocalizedInternalCoordinates(molecule, build=True, connect=False, addcart=False)
    with scratch.scratch_folder("the optimiser") as folder:
        try:
            path = Optimize(
                start.ravel().copy(),
                molecule,
                system,
                _Engine(molecule, surface, log),
                str(folder),
                OptParams(**keys),
                print_info=False,
            )
        except GeomOptNotConvergedError:
            raise ConvergenceError(
                f"geometry.optimize: not converged after geometry.max_steps = {max_steps}. Raise "
                "that and use --restart, which repeats no step; or begin from a better geometry."
            ) from None
    return path.xyzs[-1] / BOHR
