"""[geometry]: all that the input asks for, at a stationary point of a cheaper level."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dmet_mpi import scratch
from dmet_mpi.checkpoint.cache import FolderCache
from dmet_mpi.checkpoint.folder import replacing
from dmet_mpi.checkpoint.names import OPTIMIZED
from dmet_mpi.checkpoint.stored_settings import StoredSettings
from dmet_mpi.common import Cache
from dmet_mpi.errors import InputError
from dmet_mpi.input.calculation import Calculation
from dmet_mpi.input.systems.functional import cheap_level
from dmet_mpi.method.result import Result
from dmet_mpi.parallel.crew import Crew
from dmet_mpi.report.structure_text import thermo_lines
from dmet_mpi.report.text import entry
from dmet_mpi.structure.functional import Functional
from dmet_mpi.structure.optimizer import Stationary, stationary_point
from dmet_mpi.structure.surface import Surface
from dmet_mpi.structure.vibrations import Vibrations
from dmet_mpi.workflows.base import Done, Part, Workflow, calculations
from dmet_mpi.workflows.site import Site

Work = Calculation | Workflow


class Relaxed(Workflow):
    """Until the geometry is found, its part has the input's own, so that it can be checked."""

    needs_root = True

    def __init__(
        self,
        given: Calculation,
        kind: str,
        complete: Callable[[Calculation], Work],
        earlier: Path | None,
    ) -> None:
        """`complete` adds the workflows of one geometry. `earlier` is the folder of a restart."""
        self.given, self.settings, self.complete = given, given.settings, complete
        self.kind, self.functional = kind, Functional(*cheap_level(given))
        self.found = self._stored(earlier)
        if earlier and not self.found and StoredSettings(earlier).begun():
            raise InputError(
                f"geometry: {earlier} holds a run at a geometry that this input has not found; use "
                "--overwrite or another --output"
            )
        self.work = self._work()

    def prepare(self, site: Site) -> None:
        table, ranks = self.settings.geometry, site.ranks
        assert table is not None
        if not self.found:
            scratch.use(self.settings.solver.scratch)
            cache = self._cache(site.folder)
            surface = Surface(self.functional, Crew(ranks.executor, ranks.places), cache)
            self.found = stationary_point(
                surface, self.kind == "saddle", table.max_steps, ranks.log
            )
            cache.save(self.kind, {key: np.asarray(x) for key, x in vars(self.found).items()})
            ranks.executor.ledger.close("geometry")  # or the energy's run would count this time
            for place, _ in calculations(self.work, site.place):
                site.planned.pop(place, None)  # that was for the input's geometry
            self.work = self._work()
        if site.folder:
            with replacing(site.folder / OPTIMIZED) as path:
                path.write_text(self._as_xyz(), encoding="utf-8")

    def expand(self, done: Done) -> Sequence[Part]:
        return [Part("", self.work)]

    def combine(self, done: Done) -> Result:
        result, found, table = done[""].result, self.found, self.settings.thermo
        assert found is not None
        modes = Vibrations.of(self.functional.molecule, found.coordinates, found.hessian)
        optimization = {
            "kind": self.kind,
            "method": self.functional.name,
            "energy": float(found.energy),
            "coordinates": found.in_angstrom.tolist(),
            "frequencies": modes.frequencies.tolist(),
            "n_gradients": int(found.n_gradients),
        }
        thermo = None
        if table and result.converged:
            is_saddle = self.kind == "saddle"
            thermo = modes.thermal(result.energy, is_saddle, table.temperature, table.pressure)
        return result.with_keys(optimization=optimization, thermo=thermo)

    def check_lines(self) -> list[str]:
        data = self.functional.molecule
        level = f"{self.functional.name} with {data.mole(data.basis).nao} functions"
        return [entry("Geometry", f"a {self.kind} of {level}, and then its Hessian")]

    def summary_lines(self, result: Result) -> list[str]:
        return thermo_lines(result.record)

    def _work(self) -> Work:
        assert self.given.recipe is not None
        return self.complete(
            self.given.recipe.moved(self.found.coordinates) if self.found else self.given
        )

    def _cache(self, folder: Path | None) -> Cache:
        return FolderCache(folder, self.functional.fingerprint()) if folder else Cache()

    def _stored(self, folder: Path | None) -> Stationary | None:
        stored: Any = self._cache(folder).load(self.kind)
        return Stationary(**stored) if stored else None

    def _as_xyz(self) -> str:
        assert self.found is not None
        data = self.functional.molecule
        rows = zip(data.symbols, self.found.in_angstrom, strict=True)
        lines = [f"{symbol:<2} {x:14.8f} {y:14.8f} {z:14.8f}" for symbol, (x, y, z) in rows]
        return "\n".join(
            [str(len(lines)), f"charge={data.charge} multiplicity={abs(data.spin) + 1}", *lines, ""]
        )
