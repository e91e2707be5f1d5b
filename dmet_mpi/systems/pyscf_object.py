"""Reading a PySCF mean-field object into plain arrays, and refusing those that are not plain
Hartree-Fock."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf import ao2mo, gto, scf

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError, MeanFieldError
from dmet_mpi.systems.fitted_integrals import FactorIntegrals
from dmet_mpi.systems.integrals import Integrals, PackedIntegrals
from dmet_mpi.systems.molecule import numbers_of


@dataclass(frozen=True)
class PyscfObject:
    mol: gto.Mole | None  # None unless it has one basis function for each orbital
    auxiliary: gto.Mole | None
    integrals: Integrals | None  # those that the object holds as arrays
    hcore: Array  # (nao, nao)
    overlap: Array  # (nao, nao)
    constant: float
    nelec: tuple[int, int]
    density: Array  # (nspin, nao, nao)
    fock: Array  # (nspin, nao, nao), as the object builds it
    energy: float
    converged: bool
    iterations: int
    open_shell_restricted: bool


def refusal(cause: str) -> InputError:
    return InputError(
        f"from_pyscf cannot embed this object: {cause}. Pass a molecular RHF, UHF or ROHF object "
        "that has been run."
    )


def read_object(mf: Any) -> PyscfObject:
    _require_hartree_fock(mf)
    if mf.mo_coeff is None or mf.mo_occ is None:
        raise MeanFieldError("the PySCF mean field has not been run; call its kernel() first")
    # A second-order solver's own integrals may be an approximation, for its Hessian only.
    own = _scratch_copy(getattr(mf, "_scf", mf))
    total = _real(mf.make_rdm1(), "orbitals")
    density = total[None] / 2 if total.ndim == 2 else total
    nao = density.shape[-1]
    hcore = _symmetric(own.get_hcore(own.mol), "hcore", nao)
    overlap = _symmetric(own.get_ovlp(own.mol), "overlap", nao)
    mol = numbers_of(own.mol) if own.mol.natm and own.mol.nao == nao else None
    auxiliary, integrals = _two_electron(own, nao, mol is not None)
    if mol is None and integrals is None:
        raise refusal("it has neither a basis for its orbitals nor `_eri`")
    fock = own.get_fock(h1e=hcore, s1e=overlap, dm=total)
    is_rohf = isinstance(own, scf.rohf.ROHF)
    if is_rohf:
        fock = [fock.focka, fock.fockb]
    return PyscfObject(
        mol,
        auxiliary,
        integrals,
        hcore,
        overlap,
        float(own.energy_nuc()),
        _electrons(density, overlap, own),
        density,
        np.asarray(fock).reshape(density.shape),
        float(mf.e_tot),
        bool(mf.converged),
        int(getattr(mf, "cycles", 0)),
        is_rohf,
    )


def _require_hartree_fock(mf: Any) -> None:
    if not isinstance(mf, scf.hf.SCF):
        raise refusal(f"a {type(mf).__name__} is not a PySCF mean field")
    if hasattr(mf.mol, "lattice_vectors"):
        raise refusal("it is periodic")
    if isinstance(mf, scf.hf.KohnShamDFT):
        raise refusal("it is Kohn-Sham, and the embedding needs the Hartree-Fock potential")
    if getattr(mf, "with_solvent", None) is not None:
        raise refusal("it is solvated, and the solvent's response is not part of the Hamiltonian")
    if not isinstance(mf, scf.hf.RHF | scf.uhf.UHF):
        raise refusal(f"a {type(mf).__name__} has generalised (GHF) or relativistic spinors")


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
    from pyscf import df

    if not isinstance(fitting, df.DF) or getattr(mf, "only_dfj", False):
        raise refusal("it approximates Coulomb and exchange differently, which no integrals do")
    if fitting._cderi is not None and (fitting.auxmol is None or not has_basis):
        # The loop may use one buffer for all its blocks.
        factors = _real(np.vstack([block.copy() for block in fitting.loop()]), "integrals")
        return None, FactorIntegrals(factors.T, *np.tril_indices(nao))
    return numbers_of(fitting.auxmol or df.make_auxmol(mf.mol, fitting.auxbasis)), None


def _packed(eri: Any, nao: int) -> Array:
    npair = nao * (nao + 1) // 2
    sizes = {npair * (npair + 1) // 2: 8, npair**2: 4, nao**4: 1}
    if not isinstance(eri, np.ndarray) or eri.size not in sizes:
        raise refusal(f"its `_eri` is not one array of integrals over {nao} orbitals")
    given = _real(eri, "integrals")
    packed = ao2mo.restore(8, given, nao)
    if sizes[eri.size] != 8:
        again = ao2mo.restore(sizes[eri.size], packed, nao)
        if np.abs(again.ravel() - given.ravel()).max() > 1e-9:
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
    if matrix.shape != (nao, nao) or not np.allclose(matrix, matrix.T, rtol=1e-9, atol=1e-9):
        raise refusal(f"its {name} is not one symmetric {nao} x {nao} matrix for both spins")
    return (matrix + matrix.T) / 2


def _electrons(density: Array, overlap: Array, mf: Any) -> tuple[int, int]:
    counts = np.tensordot(density, overlap)[[0, -1]]
    whole = counts.round().astype(int)
    expected = sum(mf.nelec) if hasattr(mf, "nelec") else mf.mol.nelectron
    if np.abs(counts - whole).max() > 1e-6 or whole.sum() != expected:
        raise refusal(
            f"its density holds {counts[0]:.6f} + {counts[1]:.6f} electrons, where each spin needs "
            f"a whole number, {expected} in all (with smearing, set fix_spin=True)"
        )
    return int(whole[0]), int(whole[1])
