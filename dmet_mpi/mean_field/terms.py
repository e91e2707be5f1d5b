"""The mean field's energy beyond Tr hD, as a list of terms that each map D to (E, V)."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.errors import InputError
from dmet_mpi.numerics.dense import product
from dmet_mpi.numerics.spin import SpinSpace
from dmet_mpi.numerics.tensors import symmetrized

STEP = 1e-5  # of a central difference; near the cube root of the rounding error, which is the best
CONSISTENT = 1e-5  # far above the error of that difference, and far below a missing factor


class Term(ABC):
    """A part E[D] of a molecule's energy, with its potential V, such as a solvent or a field.

    Densities are per spin and over the basis functions, as (nspin, nao, nao). A restricted mean
    field has nspin = 1, so the density of all electrons is `density[0] + density[-1]` in any case.
    V is what the term adds to each spin's Fock matrix: dE = Tr(V_alpha dD_alpha + V_beta dD_beta).
    """

    mol: Any  # PySCF's `Mole`. Each geometry has its own copy of the term, with this set.
    is_linear = False  # whether V is linear in D but for a constant, which gives its exact response

    @abstractmethod
    def evaluate(self, density: Array) -> tuple[float, Array]:
        """E in hartree, and V as (nao, nao) for both spins or as (nspin, nao, nao)."""

    def response(self, density: Array, change: Array) -> Array:
        """The change of V to first order, when `change` is added to `density`."""
        if self.is_linear:
            return self.evaluate(change)[1] - self.bare_potential(density)
        step = STEP / (np.abs(change).max() or 1.0)
        ahead, behind = (self.evaluate(density + sign * step * change)[1] for sign in (1, -1))
        return (ahead - behind) / (2 * step)

    def refine(self, density: Array) -> None:  # noqa: B027
        """Called once near the solution of a large molecule. A term whose steps are approximate
        may then make itself exact at this density."""

    def bare_potential(self, density: Array) -> Array:
        """V without any electrons, in the spin channels of `density`. It is computed once."""
        if "_bare" not in vars(self):
            vars(self)["_bare"] = self.evaluate(np.zeros_like(density))[1]
        return vars(self)["_bare"]

    def check(self, density: Array) -> None:
        """Raise unless V is the derivative of E, as far as scaling the density can tell."""
        ahead, behind = (self.evaluate((1 + sign * STEP) * density)[0] for sign in (1, -1))
        slope = (ahead - behind) / (2 * STEP)
        expected = SpinSpace.of(density).occupancy * np.sum(self.evaluate(density)[1] * density)
        if abs(slope - expected) > CONSISTENT * max(abs(expected), 1):
            raise InputError(
                f"terms: the potential of {self.describe()} is not the derivative of its energy. "
                f"When the density is scaled, the energy changes at the rate {slope:.6g}, but the "
                f"potential gives {expected:.6g}. All electrons have density[0] + density[-1]"
            )

    def describe(self) -> str:
        """A few words for the log."""
        return type(self).__name__

    def restart_parameters(self) -> Mapping[str, Any]:
        """What defines the term, and so must be the same in a restart."""
        return vars(self)

    def on(self, mol: Any) -> Self:
        """The copy for one geometry. What it caches goes when its mean field is solved."""
        term = copy(self)
        vars(term)["mol"] = mol  # which a frozen dataclass allows too
        return term


@dataclass
class CoulombExchange(Term):
    """V = J[both spins] - K[same spin], and E = Tr(V D) / 2 over all electrons."""

    veff: Callable[[Array, Progress], Array]  # that of a system's integrals
    progress: Progress

    def evaluate(self, density: Array) -> tuple[float, Array]:
        potential = self.response(density, density)
        return SpinSpace.of(density).occupancy * float(np.vdot(potential, density)) / 2, potential

    def response(self, density: Array, change: Array) -> Array:
        self.progress("mean field, Coulomb and exchange")
        # The integrals are screened against the density, with thresholds for all its electrons.
        occupancy = SpinSpace.of(change).occupancy
        return self.veff(occupancy * change, self.progress) / occupancy


@dataclass(frozen=True)
class TermSum:
    """Terms added up, over orthonormal orbitals and in a unit of energy."""

    terms: Sequence[Term]
    orbitals: Array  # (nao, nao) and symmetric, as the Lowdin orbitals are
    unit: float = 1.0

    def evaluate(self, density: Array) -> tuple[float, Array]:
        """V has a spin axis if that of any term has."""
        density = self._transformed(density)
        energies, potentials = zip(*(_checked(term, density) for term in self.terms), strict=True)
        return sum(energies) / self.unit, self._transformed(sum(potentials)) / self.unit

    def response(self, density: Array) -> Callable[[Array], Array]:
        """The change of V around this density, as a function of the density's change."""
        density = self._transformed(density)

        def respond(change: Array) -> Array:
            change = self._transformed(change)
            total = sum(term.response(density, change) for term in self.terms)
            return self._transformed(total) / self.unit

        return respond

    def _transformed(self, matrices: Any) -> Array:
        return symmetrized(product(self.orbitals, np.asarray(matrices), self.orbitals))


def _checked(term: Term, density: Array) -> tuple[float, Array]:
    """What a term gives, if that is a real energy and a real, symmetric potential."""
    density.flags.writeable = False  # the next term is given the same array
    energy, potential = map(np.asarray, term.evaluate(density))
    if energy.shape or potential.shape not in (density.shape, density.shape[1:]):
        fault = f"the shapes {energy.shape} and {potential.shape}"
    elif not all(np.isrealobj(each) and np.isfinite(each).all() for each in (energy, potential)):
        fault = "numbers that are complex or not finite"
    elif np.abs(potential - potential.mT).max() > CONSISTENT * max(np.abs(potential).max(), 1):
        fault = "a potential that is not symmetric"
    else:
        return float(energy), potential
    raise InputError(
        f"terms: {term.describe()} returned {fault}. Its `evaluate` must return an energy, and "
        f"real, symmetric matrices of the shape {density.shape[1:]} or {density.shape}"
    )
