"""What a molecule feels besides its own nuclei: point charges, and a polarisable solvent."""

import numpy as np
from pyscf import df, gto, lib
from scipy.spatial.distance import cdist
from scipy.special import erf

from dmet_mpi.common import Array, Progress
from dmet_mpi.integrals.streamed import StreamedIntegrals
from dmet_mpi.mean_field.terms import Term
from dmet_mpi.numerics.cholesky import ShelvedCholesky
from dmet_mpi.numerics.dense import shared
from dmet_mpi.numerics.team import Team
from dmet_mpi.scratch import Shelf
from dmet_mpi.systems.molecule.one_body import OF_INTEGRAL

BLOCK_BYTES = 1.6e7  # of the integrals with point or surface charges that are formed at a time
CHARGE_BYTES = 500  # for a point charge, as it is read and kept
ON_A_SPHERE = 302  # the points of the cavity on a free atom, which is PySCF's default
EXPOSED = 0.5  # the share of those that lies on the surface; large molecules have 0.3 to 0.45
PANEL, ROOM = 1000, 5e8  # columns of the surface's matrix at a time, and its bytes in memory


def memory(mol: gto.Mole, charges: Array | None, has_solvent: bool) -> float:
    """The bytes that the mean field needs for these."""
    if has_solvent:
        points = EXPOSED * ON_A_SPHERE * mol.natm
        return (
            min(4 * points**2, 2 * ROOM)
            + 32 * points * min(points, PANEL)
            + 2 * min(BLOCK_BYTES, 8 * points * mol.nao**2)
        )
    if charges is None:
        return 0.0
    return CHARGE_BYTES * len(charges) + 2 * min(BLOCK_BYTES, 8 * len(charges) * mol.nao**2)


def _blocks(mol: gto.Mole, count: int) -> list[slice]:
    size = max(int(BLOCK_BYTES / 8 / mol.nao**2), 1)
    return [slice(start, start + size) for start in range(0, count, size)]


def charges_potential(mol: gto.Mole, charges: Array) -> Array:
    """v(r) = -sum_k q_k / |r - R_k| over the basis, for the rows (x, y, z, q) in bohr."""
    return shared(OF_INTEGRAL * len(charges) * mol.nao**2, _charges_potential, mol, charges)


def _charges_potential(team: Team, mol: gto.Mole, charges: Array) -> Array:
    potential, own = np.zeros((mol.nao, mol.nao)), charges[team.share(len(charges))]
    for some in (own[block] for block in _blocks(mol, len(own))):
        points = np.ascontiguousarray(some[:, :3])
        potential -= mol.intor("int1e_grids", hermi=1, grids=points).T @ some[:, 3]
    return team.sum_to(potential, 0)


def charges_energy(mol: gto.Mole, charges: Array) -> float:
    """E = sum_Ak Z_A q_k / R_Ak. The energy of the charges among themselves is left out."""
    real = np.flatnonzero(mol.atom_charges())
    distances = cdist(mol.atom_coords()[real], charges[:, :3])
    return float(mol.atom_charges()[real] @ (1 / distances) @ charges[:, 3])


class Solvent(Term):
    """C-PCM in PySCF's default cavity, whose points carry Gaussian charges (Lange and Herbert).

    In the molecule's potential v, those charges are q = -(1 - 1 / dielectric) S^-1 v, where S is
    their Coulomb matrix. PySCF's model keeps six such matrices and factorises two in each step.
    """

    is_linear = True

    def __init__(self, mol: gto.Mole, dielectric: float) -> None:
        from pyscf.solvent import pcm

        radii = pcm.PCM(mol).vdw_scale * pcm.modified_Bondi
        surface = pcm.gen_surface(mol, ng=ON_A_SPHERE, rad=radii)
        self.mol, self.dielectric = mol, dielectric
        self._points, self._widths = points, widths = surface["grid_coords"], surface["charge_exp"]
        own, edges = (
            widths * np.sqrt(2 / np.pi) / surface["switch_fun"],
            range(0, len(points), PANEL),
        )

        def panel(k: int) -> Array:
            some, below = slice(edges[k], edges[k] + PANEL), slice(edges[k], None)
            columns = gto.intor_cross("int2c2e", self._gaussians(below), self._gaussians(some))
            np.fill_diagonal(columns, own[some])
            return columns

        self._factor = ShelvedCholesky(panel, [*edges, len(points)], Shelf("the solvent", ROOM))
        self._of_nuclei = sum(
            charge * erf(widths * distances) / distances
            for charge, centre in zip(mol.atom_charges(), mol.atom_coords(), strict=True)
            for distances in cdist([centre], points)
        )

    def evaluate(self, density: Array) -> tuple[float, Array]:
        total, blocks = density[0] + density[-1], _blocks(self.mol, len(self._points))
        packed = lib.pack_tril(total + total.T - np.diag(np.diag(total)))
        of_electrons = np.concatenate([packed @ self._integrals(block) for block in blocks])
        energy, charges = self._polarized(of_electrons)
        return energy, lib.unpack_tril(-sum(self._integrals(x) @ charges[x] for x in blocks))

    def _polarized(self, of_electrons: Array) -> tuple[float, Array]:
        """The energy and the charges, from the electrons' repulsion at the points."""
        potential = self._of_nuclei - of_electrons
        charges = (1 / self.dielectric - 1) * self._factor.solve(potential)
        return float(charges @ potential) / 2, charges

    def check(self, density: Array) -> None:
        """The tests compare this term with PySCF's, which spares each run three evaluations."""

    def _gaussians(self, block: slice) -> gto.Mole:
        found = gto.fakemol_for_charges(self._points[block], expnt=self._widths[block] ** 2)
        found.cart = self.mol.cart
        return found

    def _integrals(self, block: slice) -> Array:
        """(pq|k) as (pairs p >= q, points)."""
        return df.incore.aux_e2(self.mol, self._gaussians(block), aosym="s2ij")


class FittedSolvent(Solvent):
    """The same for a large molecule. In the steps of the mean field, the surface sees the density
    as that is fitted for J, so no integral has both a point and a pair of functions. That misses
    about 1 %, which `refine` finds near the end, and which is then added to first order."""

    def __init__(self, integrals: StreamedIntegrals, dielectric: float, progress: Progress) -> None:
        super().__init__(integrals.mol, dielectric)
        self._fit, self._progress, self._shelf = integrals, progress, Shelf("the solvent", ROOM)
        self._missed: Array = np.zeros(())  # of the potential at the points
        self._defect: Array = np.zeros(())  # of the matrix
        self._constant = 0.0
        self._parts = [slice(start, start + PANEL) for start in range(0, len(self._points), PANEL)]
        for some in self._parts:
            progress("the solvent's surface")
            points = self._gaussians(some)
            self._shelf[some.start] = gto.intor_cross("int2c2e", points, integrals.auxiliary)

    def evaluate(self, density: Array) -> tuple[float, Array]:
        total = density[0] + density[-1]
        energy, charges = self._polarized(self._seen(total) + self._missed)
        energy += self._constant + float(np.sum(self._defect * total))
        return energy, self._defect - self._matrix(charges)

    def refine(self, density: Array) -> None:
        """Make the energy and the potential exact at this density."""
        total, points = density[0] + density[-1], self._gaussians(slice(None))
        exact = self._fit.charges_with(points, total, self._progress)
        self._missed, charges = exact - self._seen(total), self._polarized(exact)[1]
        self._defect = self._matrix(charges) - self._fit.potential_of(
            points, charges, self._progress
        )
        self._constant = -float(np.sum(self._defect * total))
        vars(self).pop("_bare", None)

    def _seen(self, total: Array) -> Array:
        fitted = self._fit.fit(total, self._progress)
        return np.concatenate([self._shelf[some.start] @ fitted for some in self._parts])

    def _matrix(self, charges: Array) -> Array:
        values = np.sum([charges[some] @ self._shelf[some.start] for some in self._parts], axis=0)
        return self._fit.potential(values, self._progress)
