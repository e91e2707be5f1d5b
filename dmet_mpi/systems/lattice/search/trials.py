"""Trial mean fields, which choose a lattice's defaults while its input is read."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dmet_mpi.mean_field.base import MeanFieldOptions
from dmet_mpi.numerics.spin import RESTRICTED, UNRESTRICTED
from dmet_mpi.systems.lattice import scf
from dmet_mpi.systems.lattice.generalized import GeneralizedLattice
from dmet_mpi.systems.lattice.hamiltonian import BETAS, Lattice
from dmet_mpi.systems.lattice.model import Model
from dmet_mpi.systems.lattice.search.candidates import Keys
from dmet_mpi.systems.lattice.starts import StartOptions, with_start

BULK = 2500  # orbitals: a trial takes a fraction of a second, and no single shell matters
DENSE = 100  # orbitals that no translation relates, with which a trial takes about as long


class OutOfTime(Exception):
    """`--check` has no time for further trials."""


@dataclass(frozen=True)
class Trial:
    keys: Keys
    free_energy: float
    solution: scf.Solution


class Trials:
    """All have the same smearing, so that their free energies can be compared."""

    def __init__(self, smearing_beta: float | None, steps: Iterator[int]) -> None:
        """Each iteration takes one of the `steps`, and raises `OutOfTime` if none is left."""
        self._beta, self._steps = smearing_beta, steps

    def run(self, model: Model, keys: Keys) -> Trial:
        """The free energy is an upper bound even where the iteration has not converged."""
        if keys["method"] == "ghf" and abs(model.nelec[0] - model.nelec[1]) > 1:
            model = model.with_spin(sum(model.nelec) % 2)
        model, method = with_start(model, StartOptions.of(keys), None)
        lattice = GeneralizedLattice(model) if model.generalized else Lattice(model)
        spins = model.generalized or (RESTRICTED if method == "rhf" else UNRESTRICTED)
        options = MeanFieldOptions(spins, self._beta or BETAS[0] / model.hopping_unit)
        solution, bands, _ = lattice.converged(replace(options, allow_unconverged=True), self._step)
        return Trial(keys, bands.free_energy(solution.filling) + lattice.constant, solution)

    def _step(self, _: str) -> None:
        if next(self._steps, None) is None:
            raise OutOfTime


def screened(model: Model) -> Model:
    """A doped lattice with Kanamori's U / (1 + U / W), for a band of width W (Prog. Theor. Phys.
    30, 275). With the bare U, aligned spins are the only way for Hartree-Fock to keep moving
    electrons apart, so it favours ferromagnetic rows, and saturates in the weakest field."""
    if not model.has_mobile_electrons:
        return model
    cell, bonds = model.cell, model.cell.hoppings.both_ways()
    width = 2 * np.bincount(bonds.first, np.abs(bonds.value), 1).max()
    factor = width / (width + max(cell.U.max(), 0)) if width else 1.0
    V = replace(cell.V, value=factor * cell.V.value)
    onsite = cell.onsite + (1 - factor) * cell.U / 2  # a half-filled orbital keeps its level
    cell = replace(cell, onsite=onsite, U=factor * cell.U, V=V, J=factor * cell.J)
    return replace(model, cell=cell)


def is_affordable(model: Model) -> bool:
    """Whether trials on the lattice itself are quick. More is spent on one with fields, which
    the bulk cannot show in their places."""
    if (norb := len(model.orbital_sites)) > (4 * BULK if model.fields.any() else BULK):
        return False
    cell = Lattice(model).symmetry.keeping(np.zeros((1, norb, 1)), None).cell
    return norb * len(cell) ** 2 <= DENSE**3


def bulk(model: Model, orders: list[Keys], field: float) -> Model:
    """A periodic lattice of about `BULK` orbitals on which all `orders` close, with the same
    filling and with this uniform field. The width of a ladder is kept."""
    torus, lengths = model.torus, np.array(model.torus.shape)
    if not (is_long := lengths > 2).any():
        return model
    waves = np.array([each for keys in orders for each in keys.get("wave_vector", ())])
    period = next(n for n in itertools.count(2, 2) if np.allclose(n * waves, np.round(n * waves)))
    side = (BULK / torus.width / lengths[~is_long].prod()) ** (1 / is_long.sum())
    shape = tuple(np.where(is_long, period * max(round(side / period), 1), lengths).tolist())
    edges = tuple(np.where(is_long, "periodic", torus.boundary).tolist())
    grid, ratio = model.neel.reshape(*torus.shape, -1), math.prod(shape) / lengths.prod()
    neel = grid[np.ix_(*(np.arange(length) % 2 for length in shape))].ravel()
    return replace(
        model,
        torus=replace(torus, shape=shape, boundary=edges),
        nelec=(round(model.nelec[0] * ratio), round(model.nelec[1] * ratio)),
        neel=neel,
        pinning=np.outer([-field / 2, field / 2], np.ones(len(neel))) if field else None,
    )
