"""The low-level half of an iteration: the fit of each spin, in the terms of the whole run."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.embedding.layout import Layout
from dmet_mpi.fitting.gradient import Hyperparameters
from dmet_mpi.fitting.methods import FitOptions, fit
from dmet_mpi.fitting.problem import Blocks, Problem
from dmet_mpi.fitting.result import Assessment, Branch, Outcome, assess
from dmet_mpi.settings.model import FitSettings


@dataclass(frozen=True)
class Fitted:
    density: Array  # (nspin, norb, ncell)
    branches: tuple[Branch, ...]
    summaries: list[dict[str, Any]]  # for each spin; docs/results.md lists the keys
    warnings: list[str]

    @property
    def new_branch(self) -> bool:
        return any(summary["new_branch"] for summary in self.summaries)


@dataclass(frozen=True)
class LowLevel:
    layout: Layout
    settings: FitSettings

    @cached_property
    def blocks(self) -> Blocks:
        column = self.layout.cells.column
        return Blocks([column[self.layout.fragments[i]] for i in self.layout.cell_fragments])

    @property
    def level_shift(self) -> float:
        """An energy well above the couplings between fragments."""
        fock, cell = self.layout.mean_field.fock[0].copy(), self.layout.cells.cell
        fock[cell] -= self.blocks.unpack(self.blocks.pack(fock[cell]))
        return 4 * float(np.abs(fock).max())

    def blocks_of(self, matrices: Array) -> Array:
        """The packed blocks (nspin, m) to fit, with what the trace lacks of N spread evenly.

        Isolated fragments keep the mean field's blocks.
        """
        layout, cells = self.layout, self.layout.cells
        held = np.zeros(self.blocks.n, dtype=bool)
        for index in layout.isolated:
            held[cells.column[layout.fragments[index]]] = True
        matrices = np.where(held, layout.mean_field.density, matrices)
        packed = np.array([self.blocks.pack(matrix[cells.cell]) for matrix in matrices])
        free = self.blocks.identity * ~held[self.blocks.rows]
        missing = layout.nelec / cells.n_cells - packed @ self.blocks.identity
        return packed + np.outer(missing / max(free.sum(), 1), free)

    def fit(
        self,
        fock: Array,
        target: Array,
        density: Array,
        previous: tuple[Branch, ...],
        progress: Progress,
    ) -> Fitted:
        """Fit a projector to the packed blocks `target` for each spin, to succeed `density`."""
        if self.settings.method == "none":
            return self._keep(fock, target, density)
        hyper = Hyperparameters(
            **{f.name: getattr(self.settings, f.name) for f in fields(Hyperparameters)}
        )
        options = FitOptions(
            self.settings.method, self.settings.tolerance, hyper, self.settings.branch == "paper"
        )
        return self._collect(
            [
                fit(problem, options, previous[spin] if previous else None, progress)
                for spin, problem in enumerate(self._problems(fock, target))
            ]
        )

    def _keep(self, fock: Array, target: Array, density: Array) -> Fitted:
        """No fit: how the mean field itself compares with `target`."""
        zero, judged = np.zeros_like(target[0]), []
        for problem, matrix in zip(self._problems(fock, target), density, strict=True):
            outcome = Outcome(Branch(self._to_k(matrix), zero, zero), steps=0)
            judged.append((outcome, assess(problem, outcome, np.inf, "")))
        summaries = [summary | {"verdict": "none"} for summary in self._collect(judged).summaries]
        return Fitted(density, (), summaries, [])

    def potential(self, branches: tuple[Branch, ...]) -> Array:
        """The correlation potential (nspin, norb, ncell)."""
        potential = np.zeros_like(self.layout.mean_field.density)
        for spin, branch in enumerate(branches):
            potential[spin, self.layout.cells.cell] = self.blocks.unpack(branch.potential)
        return potential

    def _problems(self, fock: Array, target: Array) -> list[Problem]:
        weights = self.layout.cells.weights
        symmetries: tuple[Array, ...] = ()
        if self.layout.symmetries:
            shared = np.concatenate([fock, [self.blocks.unpack(packed) for packed in target]])
            symmetries = tuple(s.matrix for s in self.layout.symmetries if s.keeps(shared))
        return [
            Problem(self._to_k(matrix), weights, self.blocks, packed, int(n), symmetries)
            for matrix, packed, n in zip(fock, target, self.layout.nelec, strict=True)
        ]

    def _to_k(self, matrix: Array) -> Array:
        blocks = self.layout.cells.to_k(matrix)
        paired = self.layout.cells.weights == 2
        return np.where(paired[:, None, None], blocks, blocks.real) if paired.any() else blocks.real

    def _collect(self, judged: list[tuple[Outcome, Assessment]]) -> Fitted:
        names = ("alpha spin: ", "beta spin: ") if len(judged) == 2 else ("",)
        harmless = " (harmless: every impurity is the whole system)" * self.layout.exact
        return Fitted(
            density=np.array(
                [self.layout.cells.from_k(outcome.branch.density) for outcome, _ in judged]
            ),
            branches=tuple(outcome.branch for outcome, _ in judged),
            summaries=[self._summary(*pair) for pair in judged],
            warnings=[
                name + a.warning + harmless
                for name, (_, a) in zip(names, judged, strict=True)
                if a.warning
            ],
        )

    def _summary(self, outcome: Outcome, assessment: Assessment) -> dict[str, Any]:
        # An unmatched `alm` fit holds its multiplier at the bound, so its levels mean nothing.
        bounded = assessment.verdict == "unmatched" and self.settings.method == "alm"
        return {
            "verdict": assessment.verdict,
            "mismatch": assessment.mismatch,
            "objective": assessment.objective,
            "lower_bound": assessment.lower_bound,
            "gap": assessment.gap if np.isfinite(assessment.gap) and not bounded else None,
            "holes": [] if bounded else assessment.holes,
            "occupations": assessment.occupations.round(10).tolist(),
            "steps": outcome.steps,
            "new_branch": outcome.new_branch,
        }
