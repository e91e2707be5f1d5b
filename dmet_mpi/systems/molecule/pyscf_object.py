"""A user's PySCF mean field as a Hamiltonian with its solution, if it is plain Hartree-Fock."""

import copy
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from pyscf import ao2mo, df, dft, gto, scf

from dmet_mpi.common import Array, silent
from dmet_mpi.errors import InputError, MeanFieldError
from dmet_mpi.integrals.base import Integrals, PackedIntegrals, generic_matrix
from dmet_mpi.integrals.fitted import FactorIntegrals
from dmet_mpi.integrals.shell_pairs import Pairs
from dmet_mpi.numerics.spin import SpinSpace
from dmet_mpi.systems.arrays import ArrayHamiltonian
from dmet_mpi.systems.dense import DenseHamiltonian, GivenMeanField
from dmet_mpi.systems.molecule.hamiltonian import Molecule, MoleculeOptions, atom_sites

# Above the error of PySCF's own screening, and below any physics that could have been missed.
AGREEMENT = 1e-7
SAME = 1e-9  # two arrays that differ only by rounding
WHOLE = 1e-6  # a number of electrons that differs from a whole one only by convergence


def refusal(cause: str) -> InputError:
    return InputError(
        f"from_pyscf cannot embed this object: {cause}. Pass a molecular RHF, UHF or ROHF object "
        "that has been run."
    )


def hamiltonian_of(mf: Any, options: MoleculeOptions) -> DenseHamiltonian:
    """For an RHF, UHF or ROHF object that has been run. `mf` is not changed."""
    _require_hartree_fock(mf)
    if mf.mo_coeff is None or mf.mo_occ is None:
        raise MeanFieldError("the PySCF mean field has not been run; call its kernel() first")
    _require_all_orbitals(mf)
    # A second-order solver's own integrals may be an approximation, for its Hessian only.
    own = _scratch_copy(getattr(mf, "_scf", mf))
    total, is_rohf = _real(mf.make_rdm1(), "orbitals"), isinstance(own, scf.rohf.ROHF)
    density = total[None] / 2 if total.ndim == 2 else total
    if getattr(mf, "with_solvent", None) is not None:
        if getattr(own, "with_solvent", None) is None:
            raise refusal("PySCF ignores a solvent that is added after newton(); add it before")
        own = _with_frozen_field(own, SpinSpace.of(density).total(density))
    ours = _hamiltonian(own, density, options)
    ours.given = GivenMeanField(density, bool(mf.converged), int(getattr(mf, "cycles", 0)), is_rohf)
    ours.overlap.check()

    # The last guard, against every term that an object may add and the extraction miss.
    theirs = own.get_fock(h1e=ours.hcore, s1e=ours.overlap.matrix, dm=total)
    fock = ours.hcore + ours.integrals.veff(density, silent)
    energy = np.vdot(ours.hcore + fock, density) / len(density) + ours.constant
    theirs = [theirs.focka, theirs.fockb] if is_rohf else theirs
    errors = np.abs(fock - np.asarray(theirs)).max(), abs(energy - mf.e_tot)
    if not np.max(errors) < AGREEMENT * (1 + abs(energy) / 1e4):
        raise refusal(
            "its hcore and two-electron integrals do not give its Fock matrix and energy (off by "
            f"{errors[0]:.1e} and {errors[1]:.1e}). It has a term that is not Hartree-Fock, "
            "approximates its integrals (as with a loose direct_scf_tol), or was changed after "
            "it ran"
        )
    return ours


def as_hartree_fock(kohn_sham: Any) -> Any:
    """The same orbitals and surroundings, with Hartree-Fock's energy for them."""
    mf = _scratch_copy(getattr(kohn_sham, "_scf", kohn_sham)).set(xc="hf", nlc="", disp=None)
    mf.mo_coeff, mf.mo_occ, mf.converged = kohn_sham.mo_coeff, kohn_sham.mo_occ, kohn_sham.converged
    if getattr(mf, "with_solvent", None) is not None:
        mf.with_solvent = copy.copy(mf.with_solvent)
    if getattr(mf, "with_df", None) and not dft.libxc.is_hybrid_xc(kohn_sham.xc):
        mf.with_df = df.DF(mf.mol, df.make_auxbasis(mf.mol))  # its own set may fit J alone
    mf.e_tot = mf.energy_tot()
    return mf


def fit_correlation(system: DenseHamiltonian, mol: gto.Mole, basis: dict[str, Any] | str) -> None:
    """Give the system the auxiliary basis of `dmet.theory`: shells by atom label, or a name."""
    if not isinstance(system, Molecule) or system.two_body.given:
        raise InputError("theory: needs a molecule's own two-electron integrals, not a model's")
    try:
        with warnings.catch_warnings(action="ignore"):  # PySCF's advice to install more basis sets
            auxiliary = df.make_auxmol(mol, basis)
    except (RuntimeError, LookupError, AssertionError) as error:
        raise InputError(
            f"correlation_fitting: PySCF cannot load {basis!r} for this molecule"
        ) from error
    system.fit_correlation_in(auxiliary)


def _with_frozen_field(mf: Any, density: Array) -> Any:
    """The object without its solvent, whose potential and energy have become fixed terms."""
    solvent = mf.with_solvent
    energy, potential = (
        (solvent.e, solvent.v) if solvent.frozen else copy.copy(solvent).kernel(density)
    )
    energy += mf.scf_summary.get("e_cds", 0.0)  # SMD's term for the cavity
    plain = mf.undo_solvent()
    hcore = plain.get_hcore(mf.mol) + potential
    constant = plain.energy_nuc() + energy - np.vdot(potential, density)
    plain.get_hcore, plain.energy_nuc = lambda *_: hcore, lambda: constant
    return plain


def _hamiltonian(mf: Any, density: Array, options: MoleculeOptions) -> DenseHamiltonian:
    mol, nao = mf.mol, density.shape[-1]
    hcore = _symmetric(mf.get_hcore(mol), "hcore", nao)
    overlap = _symmetric(mf.get_ovlp(mol), "overlap", nao)
    has_basis = bool(mol.natm and mol.nao == nao)
    auxiliary, integrals = _two_electron(mf, nao, has_basis)
    nelec, constant = _electrons(density, overlap, mf), float(mf.energy_nuc())
    if has_basis and np.allclose(overlap, mol.intor("int1e_ovlp"), rtol=0, atol=SAME / 1000):
        molecule = Molecule(mol, auxiliary, replace(options, in_core_bytes=0))
        molecule.own_hcore, molecule.nelec, molecule.constant = hcore, nelec, constant
        # PySCF keeps a molecule's plain integrals where users put theirs. The plain ones are not
        # worth sending to every rank.
        if integrals is not None:
            probe = generic_matrix(nao)[None]
            difference = integrals.veff(probe, silent) - molecule.integrals.veff(probe, silent)
            if np.abs(difference).max() >= SAME:
                molecule.two_body.integrals = molecule.two_body.given = integrals
        return molecule
    if integrals is None:
        raise refusal("its orbitals are not its molecule's basis, and it has no `_eri` of its own")
    if options.localization != "lowdin":
        raise InputError(
            f'localization: "{options.localization}" needs atomic orbitals, and this PySCF object '
            'has a model Hamiltonian; use "lowdin"'
        )
    metric = None if np.array_equal(overlap, np.eye(nao)) else overlap
    sites = atom_sites(mol) if has_basis else None
    return ArrayHamiltonian(hcore, integrals, nelec, constant, metric, sites)


def _require_hartree_fock(mf: Any) -> None:
    if not isinstance(mf, scf.hf.SCF):
        raise refusal(f"a {type(mf).__name__} is not a PySCF mean field")
    if isinstance(mf, scf.hf.KohnShamDFT) and mf.xc != "hf":
        raise refusal("it is Kohn-Sham, which only a theory or an active region can start from")
    if not isinstance(mf, scf.hf.RHF | scf.uhf.UHF):
        raise refusal(f"a {type(mf).__name__} has generalised (GHF) or relativistic spinors")


def _require_all_orbitals(mf: Any) -> None:
    nao, kept = np.shape(mf.mo_coeff[0] if np.ndim(mf.mo_occ[0]) else mf.mo_coeff)
    if kept < nao:
        raise InputError(
            f"from_pyscf: PySCF has dropped {nao - kept} of {nao} orbitals for linear dependence, "
            "but DMET needs a local orbital for every basis function. Choose a basis with fewer "
            "diffuse functions, or set pyscf.scf.hf.remove_overlap_zero_eigenvalue = False before "
            "the mean field"
        )


def _scratch_copy(mf: Any) -> Any:
    """A silent copy whose methods may fill its caches without touching the original's."""
    scratch = mf.copy()
    for name, value in vars(mf).items():
        if isinstance(value, dict):
            setattr(scratch, name, copy.copy(value))
        elif name in ("mol", "with_df", "with_x2c") and value is not None:
            part = value.copy()
            part.verbose = 0
            setattr(scratch, name, part)
    scratch.verbose = 0
    return scratch


def _two_electron(mf: Any, nao: int, has_basis: bool) -> tuple[gto.Mole | None, Integrals | None]:
    """The auxiliary basis of the object's fitting, or else the integrals that it holds."""
    fitting = getattr(mf, "with_df", None)
    if not fitting:
        return None, None if mf._eri is None else PackedIntegrals(_packed(mf._eri, nao))
    if not isinstance(fitting, df.DF) or getattr(mf, "only_dfj", False):
        raise refusal("it approximates Coulomb and exchange differently, which no integrals do")
    if fitting._cderi is not None and (fitting.auxmol is None or not has_basis):
        # The loop may use one buffer for all its blocks.
        factors = _real(np.vstack([block.copy() for block in fitting.loop()]), "integrals")
        return None, FactorIntegrals(factors.T, Pairs(np.ones((nao, nao))))
    return fitting.auxmol or df.make_auxmol(mf.mol, fitting.auxbasis), None


def _packed(eri: Any, nao: int) -> Array:
    npair = nao * (nao + 1) // 2
    sizes = {npair * (npair + 1) // 2: 8, npair**2: 4, nao**4: 1}
    if not isinstance(eri, np.ndarray) or eri.size not in sizes:
        raise refusal(f"its `_eri` is not one array of integrals over {nao} orbitals")
    given = _real(eri, "integrals")
    packed = ao2mo.restore(8, given, nao)
    if sizes[eri.size] != 8:
        again = ao2mo.restore(sizes[eri.size], packed, nao)
        if np.abs(again.ravel() - given.ravel()).max() > SAME:
            raise refusal("its `_eri` lacks the 8-fold symmetry of real orbitals")
    return packed.ravel()


def _real(values: Any, name: str) -> Array:
    array = np.asarray(values)
    if np.iscomplexobj(array):
        raise refusal(f"it has complex {name}")
    if not np.isfinite(array).all():
        raise refusal(f"it has NaN or infinity in its {name}")
    return np.ascontiguousarray(array, dtype=float)


def _symmetric(values: Any, name: str, nao: int) -> Array:
    matrix = _real(values, name)
    if matrix.shape != (nao, nao) or not np.allclose(matrix, matrix.T, rtol=SAME, atol=SAME):
        raise refusal(f"its {name} is not one symmetric {nao} x {nao} matrix for both spins")
    return (matrix + matrix.T) / 2


def _electrons(density: Array, overlap: Array, mf: Any) -> tuple[int, int]:
    counts = np.tensordot(density, overlap)[[0, -1]]
    whole = counts.round().astype(int)
    expected = sum(mf.nelec) if hasattr(mf, "nelec") else mf.mol.nelectron
    if np.abs(counts - whole).max() > WHOLE or whole.sum() != expected:
        raise refusal(
            f"its density holds {counts[0]:.6f} + {counts[1]:.6f} electrons, where each spin needs "
            f"a whole number, {expected} in all (with smearing, set fix_spin=True)"
        )
    return int(whole[0]), int(whole[1])
