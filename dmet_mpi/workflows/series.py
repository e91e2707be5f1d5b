"""`dmet.accuracy` on a lattice: the infinite one, from a rising series of fragments."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from math import prod
from typing import Any

from dmet_mpi.input.calculation import Calculation
from dmet_mpi.input.settings.schema import Settings
from dmet_mpi.input.systems.lattice.mean_field import LARGEST_GENERAL_FCI
from dmet_mpi.input.systems.lattice.series import series_shapes
from dmet_mpi.method.result import Result
from dmet_mpi.properties.fragment_limit import fragment_limit
from dmet_mpi.report.lattice_text import series_lines
from dmet_mpi.report.phases import summary
from dmet_mpi.report.text import entry, warning_lines
from dmet_mpi.systems.lattice.fragment_series import Shape, cut_share
from dmet_mpi.systems.lattice.model import Model
from dmet_mpi.workflows.base import Done, Part, Workflow
from dmet_mpi.workflows.search import as_given, chosen_fit, with_search

COSTLY = 6  # orbitals of a fragment, from which on its solves are only as precise as the bar needs
ROUGH = {
    "solver": {"tolerance": 5e-5, "electron_tolerance": 3e-4},
    "dmet": {"density_tolerance": 1e-3, "energy_tolerance": 1e-4},
}
BOND_DIMENSION = 400  # its error in 4x2 fragments is 1e-4 of the hopping a site


@dataclass
class Series(Workflow):
    settings: Settings
    model: Model
    parts: Mapping[Shape, Calculation | Workflow]
    is_chain = True  # each has all ranks, and the small ones end first

    def expand(self, done: Done) -> Sequence[Part]:
        return [
            Part(
                _folder(shape),
                work,
                heading=f"Fragments of {_name(shape)}",
                starts={},
                hands_on=False,
            )
            for shape, work in self.parts.items()
        ]

    def combine(self, done: Done) -> Result:
        """The result of the largest fragment that has converged, with the energy of the limit."""
        runs = {shape: done[_folder(shape)].result for shape in self.parts}
        points: list[dict[str, Any]] = [
            {"shape": list(shape), "x": cut_share(self.model, shape)} | summary(run.record)
            for shape, run in runs.items()
        ]
        solved, (*_, last) = (
            [each for each in points if each["status"] == "converged"],
            runs.values(),
        )
        lost = [f"{_name(shape)}" for shape, run in runs.items() if not run.converged]
        warnings = [f"dmet.accuracy: the fragments of {x} have not converged" for x in lost]
        if len(solved) < 2:
            return last.with_keys(status="not converged", warnings=last.warnings + warnings)
        spectra = next(filter(None, (run.spectra for run in runs.values())), None)
        last, sites = runs[tuple(solved[-1]["shape"])], len(self.model.neel)
        limit = fragment_limit(solved, self.model.hopping_unit, self.model.is_doped) | {
            "points": points
        }
        return last.with_keys(
            energy=sites * limit["energy"],
            energy_per_site=limit["energy"],
            error_estimate=sites * limit["error"],
            extrapolation=limit,
            spectra=spectra,
            warnings=last.warnings + warnings,
        )

    def check_lines(self) -> list[str]:
        return [entry("Series", f"fragments of {', '.join(map(_name, self.parts))} cells")]

    def summary_lines(self, result: Result) -> list[str]:
        own = [each for each in result.warnings if each.startswith("dmet.accuracy:")]
        return series_lines(result.extrapolation) + warning_lines(own)


def _name(shape: Shape) -> str:
    return "x".join(map(str, shape))


def _folder(shape: Shape) -> str:
    return f"fragments_{_name(shape)}"


def with_series(calculation: Calculation) -> Calculation | Workflow:
    settings, model = calculation.settings, calculation.data
    if not settings.dmet.accuracy:
        return with_search(calculation)
    shapes = series_shapes(model, settings.dmet.accuracy)
    sizes = {shape: prod(shape) * model.torus.width for shape in shapes}
    exact = [shape for shape in shapes if sizes[shape] <= LARGEST_GENERAL_FCI] or shapes
    parts = {
        shape: with_search(calculation.changed(**_keys(calculation, shape, shape == exact[-1])))
        for shape in shapes
    }
    return Series(as_given(calculation, "fragments"), model, parts)


def _keys(calculation: Calculation, shape: Shape, has_spectra: bool) -> dict[str, Any]:
    """What the input does not give itself."""
    assert calculation.recipe is not None
    settings, checked = calculation.settings, calculation.recipe.checked
    size = prod(shape) * calculation.data.torus.width
    chosen: dict[str, Any] = {name: keys if size >= COSTLY else {} for name, keys in ROUGH.items()}
    if size > LARGEST_GENERAL_FCI and find_spec("block2"):
        chosen["solver"] = chosen["solver"] | {"method": "dmrg", "bond_dimension": BOND_DIMENSION}
    keys = {
        name: {key: value for key, value in own.items() if not checked[name].given(key)}
        for name, own in chosen.items()
    }
    system = settings.system.model_dump(include={"shape", "boundary"})
    return (
        keys
        | {
            "system": system,
            "fragments": {"shape": list(shape)},
            "dmet": keys["dmet"] | {"accuracy": None},
            "fit": chosen_fit(settings),
            "bath": {
                "interacting": bool(
                    checked["bath"].given("interacting") and settings.bath.interacting
                )
            },
        }
        | ({} if has_spectra else {"spectra": None})
    )
