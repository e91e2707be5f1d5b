"""A molecule's one-electron matrix, and the density that its mean field starts from."""

import numpy as np
from pyscf import gto
from pyscf.scf import hf
from scipy.linalg import block_diag

from dmet_mpi.common import Array
from dmet_mpi.integrals.shell_pairs import atom_of_each, free_atom
from dmet_mpi.mean_field.following import FEWEST
from dmet_mpi.numerics.dense import shared
from dmet_mpi.numerics.team import Team
from dmet_mpi.orbitals.overlap import Overlap

OF_INTEGRAL = 300.0  # the operations of a matrix product that take as long as one attraction


def core_hamiltonian(mol: gto.Mole) -> Array:
    """The kinetic energy, the attraction by the nuclei, and their ECPs."""
    if mol._pseudo:
        return hf.get_hcore(mol)
    return shared(OF_INTEGRAL * mol.natm * mol.nao**2, _by_atoms, mol)


def _by_atoms(team: Team, mol: gto.Mole) -> Array:
    """Each member has the lower triangle's rows of some atoms."""
    names = ["int1e_kin", "int1e_nuc", *["ECPscalar"] * bool(len(mol._ecpbas))]
    if team.size == 1:
        return np.sum([mol.intor_symmetric(name) for name in names], axis=0)
    lower = np.zeros((mol.nao, mol.nao))
    for first, end, start, stop in mol.aoslice_by_atom()[team.rank :: team.size].tolist():
        for name in names * (end > first):
            lower[start:stop, :stop] += mol.intor(name, shls_slice=(first, end, 0, end))
    lower = np.tril(team.sum_to(lower, 0))
    return lower + np.tril(lower, -1).T


def free_atoms(mol: gto.Mole, overlap: Overlap) -> Array:
    """The superposition of the free atoms' densities, for one spin. In a large molecule, each is
    projected on its own functions alone, which needs no matrix of the whole basis."""
    try:
        if mol.nao < FEWEST or mol.natm == 1:
            return np.asarray(hf.init_guess_by_minao(mol)) / 2
        kinds = {mol.atom_symbol(atom): atom for atom in range(mol.natm)}
        blocks = {kind: _free_density(free_atom(mol, atom)) for kind, atom in kinds.items()}
        return block_diag(*(blocks[mol.atom_symbol(atom)] for atom in range(mol.natm)))
    except (AssertionError, RuntimeError, ValueError, LookupError):
        # PySCF's atomic data miss some ECPs. Neutral, evenly filled atoms always exist.
        sites = atom_of_each(mol)
        filling = mol.atom_charges()[sites] / (2 * np.bincount(sites)[sites])
        return (overlap.inverse_root * filling) @ overlap.inverse_root


def _free_density(atom: gto.Mole) -> Array:
    if not (atom.nao and atom.atom_charge(0)):
        return np.zeros((atom.nao, atom.nao))
    return np.asarray(hf.init_guess_by_minao(atom)) / 2
