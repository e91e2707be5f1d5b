"""Impurities for the solver tests, and exact answers from PySCF's own FCI."""

from functools import cache

import numpy as np
from pyscf import ao2mo, gto, lo, scf
from pyscf.fci import direct_spin1, direct_uhf, spin_op

from dmet_mpi.common import silent
from dmet_mpi.solvers import Impurity, SolverOptions, solver_class

PAIRS = {1: [(0, 0)], 2: [(0, 0), (0, 1), (1, 1)]}


def solve(name, impurity, tolerance=1e-9, guess=None, mu=0.0, progress=silent, **options):
    solver = solver_class(name)(impurity, SolverOptions(**options))
    return solver, solver.solve(shifted(impurity, mu), guess, tolerance, progress)


def shifted(impurity, mu):
    return impurity.h1 - mu * np.diag(np.arange(impurity.norb) < impurity.n_fragment)


def transform(eri, a, b):
    return np.einsum("pqrs,pi,qj,rk,sl->ijkl", eri, a, a, b, b, optimize=True)


def potential(eri, density):
    exchange = [np.einsum("psrq,rs->pq", v, d) for v, d in zip(eri[::2], density, strict=True)]
    direct = [np.tensordot(v, d) for v, d in zip(eri[::2], density, strict=True)]
    if len(density) == 1:
        return 2 * np.array(direct) - exchange
    other = [np.tensordot(eri[1], density[1]), np.tensordot(density[0], eri[1])]
    return np.array(direct) - exchange + other


def embed(fock, density, fragment, integrals):
    """The interacting-bath impurity; `integrals` maps the bases to its two-body blocks."""
    rest = np.setdiff1d(np.arange(fock.shape[-1]), fragment)
    n = len(fragment)
    basis = np.zeros((len(density), fock.shape[-1], 2 * n))
    for b, d in zip(basis, density, strict=True):
        left, _, right = np.linalg.svd(d[np.ix_(rest, fragment)], full_matrices=False)
        b[fragment, :n], b[rest, n:] = np.eye(n), left @ right
    eri, rdm1 = integrals(basis), basis.mT @ density @ basis
    nelec = tuple(round(np.trace(rdm1[s])) for s in (0, -1))
    return Impurity(basis.mT @ fock @ basis - potential(eri, rdm1), eri, nelec, n, rdm1)


@cache
def hubbard(u=8.0, electrons=18, tile=(2, 2), length=6):
    """A tile of the square lattice's UHF state with `electrons` of each spin, smeared if doped."""
    ring = -np.roll(np.eye(length), 1, 0) - np.roll(np.eye(length), -1, 0)
    hopping = np.kron(ring, np.eye(length)) + np.kron(np.eye(length), ring)
    x, y = np.divmod(np.arange(length**2), length)
    filling = np.array([(x + y) % 2, (x + y + 1) % 2]) * 2 * electrons / length**2
    for _ in range(80):
        fock = np.array([hopping + u * np.diag(n) for n in filling[::-1]])
        levels, orbitals = np.linalg.eigh(fock)
        fermi = levels[:, electrons - 1, None]
        below, at = levels < fermi - 1e-6, abs(levels - fermi) <= 1e-6
        weights = below + at * (electrons - below.sum(1, keepdims=True)) / at.sum(1, keepdims=True)
        density = (orbitals * weights[:, None]) @ orbitals.mT
        cell = density.diagonal(axis1=1, axis2=2)[:, :2]
        filling = (filling + cell[:, (x + y) % 2]) / 2

    def integrals(basis):
        ab = u * np.einsum("xp,xq,xr,xs->pqrs", *basis[[0, 0, 1, 1]], optimize=True)
        return np.array([0 * ab, ab, 0 * ab])

    return embed(fock, density, np.flatnonzero((x < tile[0]) & (y < tile[1])), integrals)


@cache
def molecule(atoms, basis="sto-6g", spin=0):
    """PySCF's mean field, and the whole molecule as an impurity in Loewdin orbitals."""
    mol = gto.M(atom=atoms, basis=basis, spin=spin, verbose=0)
    mean_field = (scf.UHF if spin else scf.RHF)(mol)
    mean_field.run(conv_tol=1e-13, conv_tol_grad=1e-9, max_cycle=300, chkfile=None)
    overlap = mol.intor("int1e_ovlp")
    c = lo.orth.lowdin(overlap)
    density = mean_field.make_rdm1() if spin else mean_field.make_rdm1()[None] / 2
    h1 = np.array([c.T @ mean_field.get_hcore() @ c] * len(density))
    eri = np.array([ao2mo.restore(1, ao2mo.full(mol, c), mol.nao)] * len(PAIRS[len(density)]))
    return mean_field, Impurity(h1, eri, mol.nelec, 1, c.T @ overlap @ density @ overlap @ c)


def chain(atoms, distance=1.0):
    return "; ".join(f"H 0 0 {distance * i}" for i in range(atoms))


@cache
def hydrogen(size, atoms=12, distance=1.0):
    """`size` atoms in a hydrogen chain."""
    whole = molecule(chain(atoms, distance))[1]
    fock = whole.h1 + potential(whole.eri, whole.mean_field_rdm1)
    fragment = np.arange(size) + min(size, atoms // 2 - size)
    return embed(
        fock, whole.mean_field_rdm1, fragment, lambda b: transform(whole.eri[0], b[0], b[0])[None]
    )


def random_impurity(norb, nelec, restricted, seed=0, strength=0.3):
    """Repulsive integrals, different for each spin, and a mean field that is not idempotent."""
    rng = np.random.default_rng(seed)
    nspin = 1 if restricted else 2
    noise = rng.normal(size=(nspin, norb, norb))
    h1 = 0.1 * (noise + noise.mT) + np.diag(np.arange(norb))
    factors = rng.normal(size=(nspin, 2 * norb, norb, norb))
    factors = (factors + factors.mT) * np.sqrt(strength / 8 / norb)
    eri = np.array([np.tensordot(factors[s], factors[t], (0, 0)) for s, t in PAIRS[nspin]])
    rdm1 = [np.diag(0.9 * (np.arange(norb) < n) + 0.1 * n / norb) for n in nelec[:nspin]]
    return Impurity(h1, eri, nelec, (norb + 1) // 2, np.array(rdm1))


def exact(impurity, mu=0.0):
    """Energy and RDMs from PySCF's full Hamiltonian matrix; the lowest singlet if restricted."""
    norb, nelec, h1 = impurity.norb, impurity.nelec, shifted(impurity, mu)
    eri = impurity.eri[[0, 0, 0]] if impurity.restricted else impurity.eri
    integrals = (h1[[0, -1]], eri, norb, nelec)
    diagonal = direct_uhf.make_hdiag(*integrals)
    addresses, matrix = direct_uhf.pspace(*integrals, diagonal, np=diagonal.size)
    levels, vectors = np.linalg.eigh(matrix)
    for energy, ci in zip(levels, vectors[np.argsort(addresses)].T.copy(), strict=True):
        if not impurity.restricted or spin_op.spin_square0(ci, norb, nelec)[0] < 1e-6:
            return (energy, *pyscf_rdms(ci, impurity))
    raise AssertionError("no singlet")


def pyscf_rdms(ci, impurity):
    rdm1, (aa, ab, bb) = direct_spin1.make_rdm12s(ci, impurity.norb, impurity.nelec)
    if impurity.restricted:
        return np.array(rdm1[:1]), (aa + bb + ab + ab.transpose(2, 3, 0, 1))[None]
    return np.array(rdm1), np.array([aa, ab, bb])
