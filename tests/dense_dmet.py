"""One iteration of DMET on a Hubbard lattice, in dense numpy with PySCF's FCI.

It shares no code with the package, so it can check that a result solves the equations.
"""

import numpy as np
from pyscf import fci


def hopping(length, t_prime=0.0):
    """The one-body matrix of the periodic square lattice."""
    ring = np.roll(np.eye(length), 1, axis=0)
    ring, one = ring + ring.T, np.eye(length)
    return -np.kron(ring, one) - np.kron(one, ring) - t_prime * np.kron(ring, ring)


def solve_fragment(h, U, density, fragment, mu):
    """The correlated blocks (2, n, n) and the energy of a fragment, for an unrestricted D."""
    n, rest = len(fragment), np.setdiff1d(range(len(h)), fragment)
    basis = np.zeros((2, len(h), 2 * n))
    for b, d in zip(basis, density, strict=True):
        b[fragment, :n], b[rest, n:] = np.eye(n), np.linalg.qr(d[np.ix_(rest, fragment)])[0]
    inside = basis.mT @ density @ basis
    core = np.einsum("sii->si", density - basis @ inside @ basis.mT)
    h1 = basis.mT @ (h + U * core[::-1, :, None] * np.eye(len(h))) @ basis
    h1 -= np.multiply.outer(mu, np.diag(np.arange(2 * n) < n))
    eri = U * np.einsum("ip,iq,ir,is->pqrs", *basis[[0, 0, 1, 1]], optimize=True)
    nelec = tuple(round(np.trace(each)) for each in inside)
    solver = fci.direct_uhf.FCI().set(conv_tol=1e-14, max_cycle=300, verbose=0)
    vector = solver.kernel(h1, (0 * eri, eri, 0 * eri), 2 * n, nelec)[1]
    rdm1, rdm2 = solver.make_rdm12s(vector, 2 * n, nelec)
    kinetic = np.sum(((basis.mT @ h @ basis) * rdm1)[:, :n])
    return np.array(rdm1)[:, :n, :n], kinetic + U * np.einsum("pppp->p", rdm2[1])[:n].sum()


def check_iteration(result, h, U):
    """From a result's D: its blocks, the correlated blocks, and the energy."""
    mu, density = result.iterations[-1]["chemical_potentials"], result.density
    found = [solve_fragment(h, U, density, fragment, mu) for fragment in result.fragments]
    blocks = [density[:, *np.ix_(fragment, fragment)] for fragment in result.fragments]
    return np.array(blocks), np.array([each[0] for each in found]), sum(each[1] for each in found)
