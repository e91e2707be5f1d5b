"""A functional's energy surface, whose points the ranks compute and the output folder keeps.

The optimiser's path depends on nothing but these points. So a restart begins it again, and finds
all that was done.
"""

from collections.abc import Sequence

import numpy as np

from dmet_mpi.common import Array, Cache
from dmet_mpi.parallel.crew import Crew
from dmet_mpi.parallel.executor import task
from dmet_mpi.parallel.jobs import Job, run_jobs
from dmet_mpi.parallel.worker import Resident, Worker
from dmet_mpi.structure.functional import Functional, Point

STEP = 0.005  # bohr, of the Hessian's central differences
SAME = 1e-7  # bohr; another linear algebra library moves a path by less
NAME = "gradients"


class Gradients(Resident):
    def name_of(self, index: int) -> str:
        return f"gradient {index + 1}"


class Surface:
    def __init__(self, functional: Functional, crew: Crew, cache: Cache) -> None:
        self.functional, self.crew, self.cache = functional, crew, cache
        stored = cache.load(NAME) or dict.fromkeys(("places", "energies", "gradients"), np.zeros(0))
        self.places = list(stored["places"])
        self.points = list(map(Point, stored["energies"], stored["gradients"]))
        self._density: Array | None = None
        crew.executor.call_all(task(_begin))

    def at(self, coordinates: Array) -> Point:
        """Later points start from its density."""
        (point,) = self._at_each([coordinates])
        return point

    def hessian(self, coordinates: Array) -> Array:
        """(3 natom, 3 natom), from gradients that all ranks share."""
        shifts = STEP * np.eye(coordinates.size).reshape(-1, *coordinates.shape)
        points = self._at_each([*(coordinates + shifts), *(coordinates - shifts)])
        ahead, behind = np.reshape([each.gradient for each in points], (2, len(shifts), -1))
        return (ahead - behind + (ahead - behind).T) / (4 * STEP)

    def _at_each(self, places: Sequence[Array]) -> list[Point]:
        new = dict(enumerate((x for x in places if self._index(x) is None), len(self.places)))

        def finished(index: int, point: Point) -> None:
            if len(places) == 1 or self._density is None:
                self._density = point.density
            self.places.append(new[index])
            self.points.append(Point(point.energy, point.gradient))
            stored = {"places": self.places, "energies": [each.energy for each in self.points]}
            stored["gradients"] = [each.gradient for each in self.points]
            self.cache.save(NAME, {key: np.array(rows) for key, rows in stored.items()})

        jobs = {k: Job(task(_at, self.functional, x, self._density), 1.0) for k, x in new.items()}
        run_jobs(self.crew, jobs, finished)
        return [self.points[self._index(each) or 0] for each in places]

    def _index(self, coordinates: Array) -> int | None:
        known = np.reshape(self.places, (-1, coordinates.size))
        found = np.flatnonzero(np.abs(known - coordinates.ravel()).max(axis=1) < SAME)
        return int(found[0]) if found.size else None


def _begin(worker: Worker) -> None:
    """An earlier calculation's integrals make room."""
    worker.executor.disband()
    worker.resident = Gradients()


def _at(own: Gradients, functional: Functional, coordinates: Array, start: Array | None) -> Point:
    return functional.at(coordinates, start, own.progress)
