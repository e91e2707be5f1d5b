"""The Hamiltonian of a molecule."""

from collections.abc import Sequence
from copy import copy as shallow_copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.x2c.sfx2c1e import SpinFreeX2CHelper
from scipy.spatial.distance import cdist

from dmet_mpi.common import Array, Progress, silent
from dmet_mpi.errors import InputError
from dmet_mpi.integrals.shell_pairs import atom_of_each
from dmet_mpi.integrals.streamed import StreamedIntegrals
from dmet_mpi.mean_field.moments import count_metals, magnetic_start
from dmet_mpi.mean_field.terms import Term
from dmet_mpi.orbitals.labels import shell_labels
from dmet_mpi.orbitals.molecular import localize, minimal_basis
from dmet_mpi.orbitals.overlap import Overlap
from dmet_mpi.symmetry.point_group import atom_signatures
from dmet_mpi.systems.dense import DenseHamiltonian
from dmet_mpi.systems.elements import formula_of
from dmet_mpi.systems.fingerprint import digest, parts_of
from dmet_mpi.systems.molecule import surroundings
from dmet_mpi.systems.molecule.observables import MoleculeObservables
from dmet_mpi.systems.molecule.one_body import core_hamiltonian, free_atoms
from dmet_mpi.systems.molecule.symmetry import NoSymmetry, PointGroup
from dmet_mpi.systems.molecule.two_body import QUICK, MoleculeTwoBody
from dmet_mpi.systems.observables import Observables
from dmet_mpi.systems.symmetry import SystemSymmetry


@dataclass(frozen=True)
class MoleculeOptions:
    localization: str = "lowdin"
    pre_orthogonalization: str = "ano"
    in_core_bytes: float = 4e9  # for four-index integrals, on all ranks; beyond it they are direct
    point_charges: Array | None = None  # rows (x, y, z, q), in bohr
    dielectric: float | None = None  # of a solvent
    is_relativistic: bool = False  # spin-free X2C, for the one-electron terms


class Molecule(DenseHamiltonian):
    """The Hamiltonian of a built `Mole`, fitted in the `auxiliary` basis if there is one."""

    more_accurate = 'dmet.theory = "ccsd(t)" in place of [fragments], [solver] and [fit]'
    _correlation: MoleculeTwoBody | None = None
    # Fits J and K after the mean field, in the correction of the basis and between monomers.
    exchange_auxiliary: gto.Mole = None
    own_hcore: Array | None = None  # that of a user's PySCF object, in place of the molecule's
    own_terms: tuple[Term, ...] = ()  # a user's
    _term_parts: tuple[Any, ...] = ()  # what they add to the fingerprint

    def __init__(self, mol: gto.Mole, auxiliary: gto.Mole | None, options: MoleculeOptions) -> None:
        self.mol, self.auxiliary = numbers_of(mol), auxiliary and numbers_of(auxiliary)
        self.options, self.constant = options, _nuclear_repulsion(mol)
        if options.point_charges is not None:
            self.constant += surroundings.charges_energy(mol, options.point_charges)
        self.nelec = int(mol.nelec[0]), int(mol.nelec[1])
        self.orbital_sites, self.site_names = atom_sites(mol)
        self._two_body = MoleculeTwoBody(self.mol, self.auxiliary, options.in_core_bytes)

    @cached_property
    def hcore(self) -> Array:  # type: ignore[override]
        if self.own_hcore is not None:
            return self.own_hcore
        mol, charges = self.mol, self.options.point_charges
        is_relativistic = self.options.is_relativistic
        hcore = SpinFreeX2CHelper(mol).get_hcore() if is_relativistic else core_hamiltonian(mol)
        if self.two_body.lifts_dependence:
            hcore = hcore + self.overlap.lifted_levels
        return hcore if charges is None else hcore + surroundings.charges_potential(mol, charges)

    def add_terms(self, terms: Sequence[Term]) -> None:
        if self.given and terms:
            raise InputError("terms: they cannot change the solution of a PySCF object; use `run`")
        for term in terms:
            if not isinstance(term, Term):
                raise InputError(f"terms: {term!r} is not an object of a subclass of dmet_mpi.Term")
            try:
                parameters = parts_of(term.restart_parameters())
            except TypeError as error:
                raise InputError(
                    f"terms: a restart could not recognise {term.describe()}, as {error}. Override "
                    "its `restart_parameters` to return the text and numbers that define it"
                ) from None
            self.own_terms += (term,)
            self._term_parts += ("term", type(term).__name__, *parameters)

    def terms(self, progress: Progress = silent) -> list[Term]:
        dielectric, solvent = self.options.dielectric, list[Term]()
        if dielectric and self.two_body.is_streamed:
            assert isinstance(self.integrals, StreamedIntegrals)
            solvent.append(surroundings.FittedSolvent(self.integrals, dielectric, progress))
        elif dielectric:
            solvent.append(surroundings.Solvent(self.mol, dielectric))
        return [*solvent, *(term.on(numbers_of(self.mol)) for term in self.own_terms)]

    def in_basis(self, mol: gto.Mole) -> "Molecule":
        """The same one-electron terms and surroundings over other functions."""
        other = Molecule(mol, None, self.options)
        other.own_terms = self.own_terms
        return other

    def mean_field_memory(self, nspin: int) -> float:
        around = surroundings.memory(
            self.mol, self.options.point_charges, bool(self.options.dielectric)
        )
        return super().mean_field_memory(nspin) + around

    @property
    def overlap(self) -> Overlap:  # type: ignore[override]
        return self.two_body.overlap

    @property
    def two_body(self) -> MoleculeTwoBody:
        return self._two_body

    def fit_correlation_in(self, auxiliary: gto.Mole) -> None:
        self._correlation = MoleculeTwoBody(self.mol, numbers_of(auxiliary), 0.0)
        # A theory's clusters are made of natural orbitals, so the local ones may be poor.
        self.doubtful_overlap = 0.0
        if self.own_hcore is None:
            self._correlation.lifts_dependence = self._two_body.lifts_dependence = True

    def fit_exchange_in(self, auxiliary: gto.Mole) -> None:
        self.exchange_auxiliary = numbers_of(auxiliary)

    def stream_integrals(self, is_streamed: bool) -> None:
        self.correlation_two_body.stream(is_streamed)
        if not self.given:  # whose integrals must stay those that PySCF had
            self._two_body.stream(is_streamed)

    @property
    def correlation_two_body(self) -> MoleculeTwoBody:
        return self._correlation or self._two_body

    def begin_correlation(self) -> None:
        if self._correlation and self._two_body is not self._correlation:
            self._two_body.close()
            self._correlation.overlap = self.overlap
        self._two_body = self.correlation_two_body

    @property
    def symmetry(self) -> SystemSymmetry:
        if self.own_terms:
            return NoSymmetry(self.mol.atom_coords())
        return PointGroup(self, self.mol, self.auxiliary, self.options.point_charges)

    @property
    def observables(self) -> Observables:
        return MoleculeObservables(self.mol, self.two_body, self.orbital_sites)

    def atomic_numbers(self) -> Array:
        """The atomic number of every atom, ghost atoms included."""
        return np.array([gto.charge(name.rpartition("-")[2]) for name in self.site_names])

    def valence_shells(self, cores: Array | None = None) -> list[list[str]]:
        """`cores` has the frozen orbitals of each atom."""
        mol, real = self.mol, np.flatnonzero(self.mol.atom_charges()).tolist()
        kinds = {mol.atom_symbol(atom): atom for atom in real}
        labels = {
            kind: shell_labels(
                minimal_basis(mol, atom),
                self.site_names[atom],
                mol.atom_nelec_core(atom),
                0 if cores is None else cores[atom],
            )
            for kind, atom in kinds.items()
        }
        return [labels.get(mol.atom_symbol(atom), []) for atom in range(mol.natm)]

    def describe(self) -> str:
        options, words = self.options, [f"molecule {formula_of(self.site_names)}"]
        if options.point_charges is not None:
            charges = options.point_charges[:, 3]
            words.append(f"{len(charges)} point charges that sum to {charges.sum():.4g}")
        if options.dielectric:
            words.append(f"C-PCM with a dielectric constant of {options.dielectric:g}")
        if options.is_relativistic:
            words.append("spin-free X2C")
        words += [term.describe() for term in self.own_terms]
        words += [f"{options.localization} orbitals", f"integrals {self.two_body.storage}"]
        return ", ".join(words)

    def fingerprint(self) -> str:
        mol, localization = self.mol, self.options.localization
        parts: list[Any] = ["molecule", mol.atom_coords(), self.nelec, mol.cart, localization]
        if localization == "meta-lowdin":
            parts.append(self.options.pre_orthogonalization)
        parts += [*atom_signatures(mol), "ecp"]
        for row in mol._ecpbas:
            terms = row[[gto.PTR_EXP, gto.PTR_COEFF], None] + np.arange(row[gto.NPRIM_OF])
            parts.append(np.concatenate([row[: gto.PTR_EXP], mol._env[terms].ravel()]))
        if self.auxiliary is not None:
            parts += ["fitted", *atom_signatures(self.auxiliary)]
        if self._correlation and self._correlation.auxiliary:
            parts += ["correlation", *atom_signatures(self._correlation.auxiliary)]
        if self.options.point_charges is not None:
            parts += ["charges", self.options.point_charges]
        if self.options.dielectric:
            parts += ["solvent", self.options.dielectric]
        if self.options.is_relativistic:
            parts.append("x2c")
        parts += self._term_parts
        if self.own_hcore is None:
            return digest(parts)
        two_body = [self._two_body_sample()] if self.two_body.given else []
        return digest([digest(parts), self.hcore, self.constant, *two_body])

    def guesses(self) -> list[Array]:
        return [free_atoms(self.mol, self.overlap)]

    def magnetic_starts(
        self, guess: Array, hcore: Array, moments: Sequence[float] | None = None
    ) -> list[Array]:
        """The net spin leads a single metal to its state, but says little of several."""
        if not moments and count_metals(self.atomic_numbers().tolist()) < 2:
            return []
        spin = self.nelec[0] - self.nelec[1]
        return [magnetic_start(self.mol, self.orbital_sites, guess, hcore, spin, moments)]

    def local_orbitals(self, density: Array) -> Array:
        method, reference = self.options.localization, self.options.pre_orthogonalization
        return localize(self.mol, self.overlap, density, method, reference)


def _nuclear_repulsion(mol: gto.Mole) -> float:
    """E = sum_{A<B} Z_A Z_B / R_AB. PySCF's function needs memory for all pairs at once."""
    if mol.natm <= QUICK:
        return float(mol.energy_nuc())
    charges, points, energy = mol.atom_charges(), mol.atom_coords(), 0.0
    for start in range(0, mol.natm, 200):
        rows = slice(start, start + 200)
        distances = cdist(points[rows], points[: rows.stop])
        distances[:, start:][np.triu_indices(len(distances))] = np.inf
        energy += charges[rows] @ (1 / distances) @ charges[: rows.stop]
    return float(energy)


def numbers_of(mol: gto.Mole) -> gto.Mole:
    """A silent copy with only the built tables. Unpickling a `Mole` evaluates the text of its
    input attributes, so they stay empty."""
    copy = gto.Mole()
    tables = ("_atm", "_bas", "_env", "_ecpbas", "_atom", "_basis", "_ecp", "_pseudo")
    for name in (*tables, "_built", "cart", "charge", "spin"):
        setattr(copy, name, shallow_copy(getattr(mol, name)))
    copy.verbose = 0
    return copy


def atom_sites(mol: gto.Mole) -> tuple[Array, list[str]]:
    """The atom of each basis function, and the atoms' symbols."""
    return atom_of_each(mol), [mol.atom_pure_symbol(atom) for atom in range(mol.natm)]
