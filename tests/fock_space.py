"""Exact diagonalisation of a few spin orbitals, from the Jordan-Wigner matrices alone."""

import itertools
from functools import cache, partial, reduce

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh


def annihilators(n):
    parity, lower, unit = np.diag([1.0, -1.0]), np.array([[0.0, 1.0], [0.0, 0.0]]), np.eye(2)
    factors = ([parity] * p + [lower] + [unit] * (n - p - 1) for p in range(n))
    return [
        reduce(partial(sparse.kron, format="csr"), map(sparse.csr_array, each)) for each in factors
    ]


@cache
def hoppings(n):
    """E[p][q] = p+ q."""
    lowering = annihilators(n)
    return [[p.T @ q for q in lowering] for p in lowering]


def hamiltonian(h, eri):
    """sum h_pq p+ q + 1/2 sum (pq|rs) p+ r+ s q."""
    hop = hoppings(len(h))

    def one_body(matrix):
        return sum((matrix[p, q] * hop[p][q] for p, q in np.argwhere(matrix)), 0 * hop[0][0])

    total = one_body(h - np.einsum("prrq->pq", eri) / 2)
    for p, q in np.argwhere(eri.any(axis=(2, 3))):
        total = total + hop[p][q] @ one_body(eri[p, q]) / 2
    return total


def with_spin(h, eri):
    """Over the spin orbitals 2p (up) and 2p + 1 (down)."""
    same = np.einsum("pq,rs->pqrs", np.eye(2), np.eye(2))
    return np.kron(h, np.eye(2)), np.kron(eri, same)


def ground_state(h, eri, nelec):
    """The energy and the state of N fermions, or of (N_up, N_down)."""
    filled = np.array(list(itertools.product((0, 1), repeat=len(h))))
    counts = np.column_stack([filled[:, ::2].sum(axis=1), filled[:, 1::2].sum(axis=1)])
    kept = np.flatnonzero(
        (counts == nelec).all(axis=1) if np.ndim(nelec) else counts.sum(1) == nelec
    )
    matrix = sparse.csr_array(hamiltonian(h, eri))[kept][:, kept]
    values, vectors = (
        np.linalg.eigh(matrix.toarray()) if len(kept) < 300 else eigsh(matrix, 1, which="SA")
    )
    state = np.zeros(len(filled), complex)
    state[kept] = vectors[:, 0]
    return values[0], state


def spin_correlations(state, n):
    """<S_i . S_j> of n orbitals."""
    hop, pauli = (
        hoppings(2 * n),
        np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]),
    )
    pairs = list(itertools.product((0, 1), repeat=2))
    turned = np.array(
        [
            [sum(m[s, t] / 2 * hop[2 * i + s][2 * i + t] @ state for s, t in pairs) for m in pauli]
            for i in range(n)
        ]
    )
    return np.einsum("iax,jax->ij", turned.conj(), turned).real
