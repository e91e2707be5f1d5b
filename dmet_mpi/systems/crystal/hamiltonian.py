"""A crystal. Energies are per cell, and local orbitals are numbered cell by cell.

Exchange has no Ewald shift here, which would take a part of the correlation energy away. The shift
acts only within the mean field's steps, and as a constant.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyscf.data import nist

from dmet_mpi.common import Array, Cache, Progress, without_cached
from dmet_mpi.errors import InputError, MeanFieldError
from dmet_mpi.integrals.periodic.cell import CrystalSystem
from dmet_mpi.integrals.periodic.tensors import Tensors
from dmet_mpi.mean_field.base import MeanField, MeanFieldOptions
from dmet_mpi.mean_field.k_points import BlochProblem, KPointRun
from dmet_mpi.mean_field.moments import lost_moments, magnetic_start
from dmet_mpi.orbitals import periodic as local_orbitals
from dmet_mpi.orbitals.core import outside_core
from dmet_mpi.orbitals.labels import shell_labels
from dmet_mpi.orbitals.overlap import Overlap, orthonormalized
from dmet_mpi.symmetry.displacements import Displacements
from dmet_mpi.symmetry.k_mesh import Mesh
from dmet_mpi.symmetry.torus import Torus
from dmet_mpi.symmetry.translations import Translations
from dmet_mpi.systems.base import Hamiltonian
from dmet_mpi.systems.crystal.basis import BlochBasis
from dmet_mpi.systems.crystal.observables import CrystalObservables
from dmet_mpi.systems.crystal.two_body import CrystalTwoBody
from dmet_mpi.systems.elements import formula_of
from dmet_mpi.systems.fingerprint import digest
from dmet_mpi.systems.molecule.hamiltonian import Molecule, atom_sites
from dmet_mpi.systems.molecule.one_body import free_atoms
from dmet_mpi.systems.observables import Observables
from dmet_mpi.systems.symmetry import SystemSymmetry

AGREEMENT = 1e-6  # hartree a cell, with a user's PySCF object; above the noise of lattice sums
LONG_AND_THIN = (
    ". The supercell is so elongated that its Madelung constant is negative, which with smearing "
    'works against a gap: widen the box, or set system.exxdiv = "none"'
)


class Crystal(Hamiltonian):
    more_accurate = Molecule.more_accurate
    cache = Cache()
    # Of a user's PySCF object, on the root: its fitting and k-points, its density, and its energy.
    given: tuple[tuple[Any, Array] | None, Array, float] | None = None

    def __init__(self, system: CrystalSystem) -> None:
        self.system, self.mesh = system, Mesh(system.kmesh)
        self.n_unit_cells = n = len(self.mesh)
        self._ao_sites, names = atom_sites(self.basis.cell)
        self._cores = np.array(system.cores or [0] * len(names))
        valence = np.ones(self.basis.cell.nao, dtype=bool)
        if system.localization == "iao":
            valence = local_orbitals.valence_mask(self.basis.cell, self._minimal)
        self._groups = 2 * self._ao_sites + ~valence  # a core is among an atom's first orbitals
        kept = (
            np.arange(self.basis.cell.nao) - np.searchsorted(self._ao_sites, self._ao_sites)
            >= self._cores[self._ao_sites]
        )
        self._sites = self._ao_sites[kept]
        self.valence = None if valence.all() else np.tile(valence[kept], n)
        self.torus = Torus(system.kmesh, ("periodic",) * 3, len(self._sites))
        self.orbital_sites = (len(names) * np.arange(n)[:, None] + self._sites).ravel()
        self.site_names, self.frozen_electrons = names * n, np.tile(2 * self._cores, n)
        frozen = n * int(self._cores.sum())
        self.nelec = system.nelec[0] - frozen, system.nelec[1] - frozen

    def __getstate__(self) -> dict[str, Any]:
        return without_cached(self) | {"given": None}

    @cached_property
    def basis(self) -> BlochBasis:
        return BlochBasis(self.system)

    @cached_property
    def two_body(self) -> CrystalTwoBody:
        tensors = Tensors(self.system, self.basis.cell, self.given and self.given[0])
        tensors.cache = self.cache
        return CrystalTwoBody(self.basis, tensors)

    @property
    def symmetry(self) -> "CrystalSymmetry":
        return CrystalSymmetry(self.torus, self.system.coordinates)

    @property
    def observables(self) -> Observables:
        return CrystalObservables(self.basis, self.torus, self._sites)

    @property
    def gap_shifts(self) -> tuple[float, float]:
        """As in PySCF, MP2 has the mean field's levels, and (T) always has the Ewald shift."""
        return self._madelung, self._ewald_shift

    def use_cache(self, cache: Cache) -> None:
        self.cache = self.two_body.tensors.cache = cache

    @cached_property
    def constant(self) -> float:  # type: ignore[override]
        return (
            float(self.basis.cell.energy_nuc())
            - self._madelung * sum(self.system.nelec) / self.n_unit_cells / 2
        )

    @property
    def _madelung(self) -> float:
        return self._ewald_shift if self.system.ewald else 0.0

    @cached_property
    def _ewald_shift(self) -> float:
        from pyscf.pbc.tools import madelung

        return float(madelung(self.basis.cell, self.basis.kpts))

    @cached_property
    def _minimal(self) -> Any:
        return local_orbitals.minimal_cell(self.system)

    @property
    def _spin(self) -> int:
        return (self.system.nelec[0] - self.system.nelec[1]) // self.n_unit_cells

    def valence_shells(self) -> list[list[str]]:
        minimal, atoms = self._minimal, enumerate(self.system.symbols)
        return [
            shell_labels(minimal.basis[symbol], symbol, minimal.atom_nelec_core(k), self._cores[k])
            for k, symbol in atoms
        ]

    def describe(self) -> str:
        system = self.system
        core = f", frozen core of {2 * self._cores.sum()} electrons" if self._cores.any() else ""
        mass = self.basis.cell.atom_mass_list(isotope_avg=True).sum() * nist.ATOMIC_MASS * 1e3
        density = mass / (self.basis.cell.vol * (nist.BOHR * 1e-8) ** 3)
        return (
            f"crystal {formula_of(system.symbols)}, {density:.3g} g/cm3, "
            f"{'x'.join(map(str, system.kmesh))} k-points, "
            f"{system.localization} orbitals{core}; energies a cell"
        )

    def fingerprint(self) -> str:
        system = self.system
        parts = ["crystal", *system.symbols, system.localization, system.ewald, self._cores]
        parts += [system.vectors, system.coordinates, system.kmesh, system.nelec]
        for table in (system.basis, system.pseudo, system.auxiliary_basis):
            parts += [_numbers(table.get(symbol, [])) for symbol in sorted(set(system.symbols))]
        return digest([*parts, np.log10(system.precision)])

    def mean_field_memory(self, nspin: int) -> float:
        matrices = 16.0 * len(self.mesh) * self.basis.cell.nao**2 * 45 * nspin
        return self.two_body.building_bytes + matrices

    def mean_field(
        self, options: MeanFieldOptions, fragments: Sequence[Array] | None, progress: Progress
    ) -> MeanField:
        mesh, lowdin = self.mesh, np.array([each.inverse_root for each in self.basis.overlaps])
        hcore = lowdin @ self._hcore(progress) @ lowdin

        def veff(density: Array) -> Array:
            blocks = (lowdin @ density @ lowdin)[:, None]
            return mesh.real(
                lowdin
                @ self.two_body.integrals.veff_blocks(blocks, np.zeros(1, int), progress)[:, 0]
                @ lowdin
            )

        def energy(density: Array, fock: Array) -> float:
            return (
                options.spins.occupancy * float(np.vdot(density, hcore + fock).real) / 2 / len(mesh)
            )

        # For an idempotent density the Ewald shift only moves the occupied levels. A negative one
        # would lift them above the empty ones, so the steps go without it.
        level_shift = self._madelung if options.smearing_beta else max(self._madelung, 0.0)
        start_keys = repr((options.restricted, options.smearing_beta, self.system.moments))
        name = f"density_{digest([start_keys])[:12]}"
        run = KPointRun(
            BlochProblem(
                self.basis.cell,
                mesh,
                hcore,
                lambda density: veff(density) - level_shift * density,
                self.system.nelec,
                options,
                lambda density: self.cache.save(name, {"density": density.view(float)}),
                progress,
            )
        )
        saved = self.cache.load(name)
        start = saved["density"].view(complex) if saved else self._start(options, hcore)
        if self.given:
            self._require_given(energy(start, hcore + veff(start) - self._madelung * start))
        try:
            density, warnings = run.solve(start)
        except MeanFieldError as error:
            raise MeanFieldError(f"{error}{LONG_AND_THIN * (level_shift < 0)}") from None
        moments = np.einsum("kaa->a", density[0] - density[-1]).real / len(mesh)
        moments = np.bincount(self._ao_sites, moments)
        warnings += lost_moments(self.system.moments, moments, self._spin)
        fock = hcore + veff(density)
        total, orbitals, core_energy = energy(density, fock), self._local(density), 0.0
        if self._cores.any():
            core = local_orbitals.core_bands(
                fock - level_shift * density, self._ao_sites, self._cores
            )
            shielded = hcore + veff(core)
            orbitals = self._outside(core, orbitals)
            core_energy = energy(core, shielded)
            hcore = shielded

        cells = self.symmetry.translations(fragments)
        matrices = (mesh.real(orbitals.conj().mT @ m @ orbitals) for m in (hcore, fock, density))
        hcore, fock, density = (mesh.stored(cells, m[:, None], np.zeros(1, int)) for m in matrices)
        warnings += max(self.basis.overlaps, key=lambda each: each.amplification).check()
        orbitals = mesh.from_k(lowdin @ orbitals)
        solution = total + self.constant, run.converged, run.steps, cells, orbitals, warnings
        return MeanField(hcore, fock, density, *solution, core_energy=core_energy)

    def _hcore(self, progress: Progress) -> Array:
        if not (saved := self.cache.load("hcore")):
            progress("the potential of the nuclei")
            fitting, kinetic = self.two_body.tensors.fitting, self.basis.one_body("int1e_kin")
            nuclear = (fitting.get_pp if self.system.pseudo else fitting.get_nuc)(self.basis.kpts)
            hcore = self.mesh.real(kinetic + np.reshape(nuclear, kinetic.shape))
            saved = {"hcore": ((hcore + hcore.conj().mT) / 2).copy().view(float)}
            self.cache.save("hcore", saved)
        self.two_body.tensors.release()
        return saved["hcore"].view(complex)

    def _start(self, options: MeanFieldOptions, hcore: Array) -> Array:
        """The free atoms' densities; under UHF with their moments, or else in a Neel state."""
        roots = np.array([each.root for each in self.basis.overlaps])
        if self.given:
            return self.mesh.real(roots @ self.given[1] @ roots)
        molecule = self.basis.cell.to_mol()
        plain = Overlap(molecule.intor("int1e_ovlp"))
        atoms = free_atoms(molecule, plain)
        if not options.restricted:
            guess, one_body = plain.root @ atoms @ plain.root, hcore.mean(axis=0).real
            own = magnetic_start(
                molecule, self._ao_sites, guess, one_body, self._spin, self.system.moments
            )
            atoms = plain.inverse_root @ own @ plain.inverse_root
        density = roots @ atoms.reshape(-1, 1, *roots.shape[1:]) @ roots
        electrons = options.spins.total(np.einsum("skaa->s", density).real)
        return density * sum(self.system.nelec) / electrons

    def _require_given(self, energy: float) -> None:
        assert self.given is not None
        if not (error := abs(energy + self.basis.cell.energy_nuc() - self.given[2])) < AGREEMENT:
            raise InputError(
                "from_pyscf cannot embed this object: its cell and density fitting do not give its "
                f"energy (off by {error:.1e}). It has a term that is not Hartree-Fock, or was "
                "changed after it ran"
            )

    def _local(self, density: Array) -> Array:
        if self.system.localization == "lowdin":
            return np.broadcast_to(np.eye(self.basis.cell.nao, dtype=complex), density.shape)
        roots = np.array([each.root for each in self.basis.overlaps])
        try:
            return self.mesh.real(
                local_orbitals.intrinsic(
                    self.basis.cell, self._minimal, self.basis.kpts, roots, density
                )
            )
        except InputError as error:
            raise InputError(
                f'system.localization: there are no IAOs, as {error}; use "lowdin"'
            ) from None

    def _outside(self, core: Array, orbitals: Array) -> Array:
        """The orbitals outside the projector `core` that are nearest to `orbitals`."""
        on_site = (orbitals.conj().mT @ core @ orbitals).mean(axis=(0, 1)).real
        counts = np.stack([self._cores, 0 * self._cores], axis=1).ravel()
        rest = orbitals @ outside_core(on_site, self._groups, counts, lambda group: group // 2)
        return orthonormalized(rest - core @ rest)


@dataclass(frozen=True)
class CrystalSymmetry(SystemSymmetry):
    torus: Torus
    coordinates: Array
    is_periodic = True

    def displacements(
        self, parts: Sequence[Sequence[Array]] | None, mean_field: MeanField | None
    ) -> Displacements:
        return Displacements.of(self.coordinates, (), can_move=True, can_turn=False)

    def translations(self, fragments: Sequence[Array] | None) -> Translations:
        """The translations that map the fragments onto each other; none without fragments."""
        norb = len(self.torus.positions)
        if fragments is None:
            return Translations.identity(norb)
        return self.torus.translations(np.zeros(norb), fragments)

    def expected_cells(self, options: MeanFieldOptions, fragments: Sequence[Array]) -> int:
        return self.translations(fragments).n_cells


def _numbers(nested: Any) -> list[float]:
    """All that PySCF's nested lists hold."""
    if np.isscalar(nested):
        return [float(nested)]  # type: ignore[arg-type]
    return [number for part in nested for number in _numbers(part)]
