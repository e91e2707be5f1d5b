"""The part of the interaction that the levels of a density functional already hold.

Each shell's levels are lowered by a potential v, for the N electrons that its M orbitals have
without interaction. U and U - J are the mean repulsions of two opposite and of two equal spins.

    fully localised limit:  v = U (N - 1/2) - J (N - 1) / 2    (Anisimov et al., PRB 48, 16929)
    around the mean field:  v = U N / 2 + (U - J) (N / 2) (M - 1) / M    (Czyzyk and Sawatzky)
"""

from dataclasses import replace

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.mean_field.filling import Filler
from dmet_mpi.numerics.spin import NONCOLLINEAR
from dmet_mpi.systems.lattice.generalized import GeneralizedLattice
from dmet_mpi.systems.lattice.hamiltonian import BETAS
from dmet_mpi.systems.lattice.model import Model


def without_double_counting(model: Model, formula: str) -> Model:
    cell, filling = model.cell, _free_filling(model)
    opposite, bonds = np.diag(cell.U.astype(float)), cell.V.both_ways()
    at_home = ~bonds.shift.any(axis=1)
    np.add.at(opposite, (bonds.first[at_home], bonds.second[at_home]), bonds.value[at_home])
    potential = np.zeros(len(cell.U))
    for site in np.unique(cell.sites):
        own = np.flatnonzero((cell.sites == site) & (cell.U != 0))
        if not (size := len(own)):
            continue
        block, electrons = np.ix_(own, own), filling[own].sum()
        U, equal = opposite[block].mean(), (opposite - cell.J)[block][~np.eye(size, dtype=bool)]
        J = U - equal.mean() if size > 1 else 0.0
        if formula == "fll":
            potential[own] = U * (electrons - 0.5) - J * (electrons - 1) / 2
        else:
            potential[own] = (U + (U - J) * (size - 1) / size) * electrons / 2
    # Rounded, so that a restart on another machine finds the same Hamiltonian.
    potential = np.round(potential / model.hopping_unit, 5) * model.hopping_unit
    shifts = ", ".join(f"{each:.4g}" for each in dict.fromkeys(potential[potential != 0]))
    text = f"{model.description}, double counting {shifts or 0}"
    return replace(model, cell=replace(cell, onsite=cell.onsite - potential), description=text)


def _free_filling(model: Model) -> Array:
    """The electrons in each orbital of a cell, on this lattice without edges or fields."""
    edges = tuple("periodic" if each == "open" else each for each in model.torus.boundary)
    torus, cell = replace(model.torus, boundary=edges), model.cell
    cell = replace(cell, V=replace(cell.V, value=0 * cell.V.value))
    free = GeneralizedLattice(
        replace(model, torus=torus, cell=cell, pinning=None, is_noncollinear=True)
    )
    cells = free.symmetry.keeping(np.zeros((1, free.norb, 1)), None)
    filler = Filler(cells, NONCOLLINEAR, free.counts(NONCOLLINEAR), BETAS[0] / model.hopping_unit)
    density = filler.fill(free.hcore(cells)[None]).density
    return cells.diagonal(density)[0, : 2 * torus.width].reshape(-1, 2).sum(axis=1)
