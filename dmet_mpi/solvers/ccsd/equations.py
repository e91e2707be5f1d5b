"""The CCSD equations with the singles absorbed in the orbitals (Koch et al., CPL 228, 233).

Only the energy E and the residual R are written out. The lambda equations and the RDMs are the
derivatives of E + lambda . R, by the amplitudes and by the integrals. So the equations use no
symmetry of the integrals but (pq|rs) = (rs|pq). Doubles are indexed (i, a, j, b) here.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.numerics.adjoint import Traced, contract, gradients, linear, padded, plain
from dmet_mpi.numerics.spin import SpinSpace
from dmet_mpi.numerics.tensors import symmetrized
from dmet_mpi.solvers.ccsd.excitations import Excitations
from dmet_mpi.solvers.rdms import add_reference_terms

SWAP, PAIRS, MIDDLE = (0, 3, 2, 1), (2, 3, 0, 1), (0, 2, 1, 3)  # a with b; ia with jb; ijab to iajb
# The parts of (pq|rs) that are used: occupied, virtual or all orbitals, and their stored order.
PARTS = dict.fromkeys(("ovpp", "ovop", "ovov"), (0, 1, 2, 3)) | {"oppv": SWAP, "ovpv": (0, 1, 3, 2)}
PACKED_FROM = 14  # orbitals from which the ladder's fewer products repay their bookkeeping

Integrals = dict[tuple[str, int, int], Any]  # by part and by the spins of the two pairs


def _residual(
    nocc: Sequence[int], fock: Any, g: Integrals, ladders: Sequence[Any], amplitudes: Sequence[Any]
) -> tuple[Any, list[Any]]:
    """The correlation energy and the residual's blocks. `ladders` are as from `_ladder`."""
    spins, n, restricted = range(len(nocc)), fock[0].shape[0], len(nocc) == 1
    o, v, both = [slice(k) for k in nocc], [slice(k, None) for k in nocc], 1.0 + restricted
    t1, t2 = amplitudes, {}
    for (s, t), block in zip(SpinSpace.of(nocc).pairs, amplitudes[len(nocc) :], strict=True):
        t2[t, s], t2[s, t] = block.transpose(*PAIRS), block
    u = {(0, 0): 2 * t2[0, 0] - t2[0, 0].transpose(*SWAP)} if restricted else t2
    # The creators of virtual orbitals, and the annihilators of occupied ones, under the singles.
    x = [np.eye(n)[:, v[s]] - padded(t1[s], o[s], (n, n - nocc[s])) for s in spins]
    y = [np.eye(n)[o[s]] + padded(t1[s], np.s_[:, v[s]], (nocc[s], n)) for s in spins]

    energy, singles, occupied, virtual = 0.0, [], [], []
    f = [
        fock[s]
        + both * sum(contract("kc,kcpq->pq", t1[t], g["ovpp", t, s]) for t in spins)
        - contract("kc,kcpq->pq", t1[s], g["oppv", s, s])
        for s in spins
    ]
    for s in spins:
        rows = contract("iq,pq->ip", y[s], f[s])
        rows = rows + sum(contract("kcid,kcdp->ip", u[t, s], g["ovpv", t, s]) for t in spins)
        columns: Any = sum(contract("lcka,lckq->qa", u[t, s], g["ovop", t, s]) for t in spins)
        occupied.append(rows[:, o[s]])
        virtual.append(contract("pc,pb->cb", f[s][:, v[s]], x[s]) - columns[v[s]])
        singles.append(
            contract("ip,pa->ia", rows, x[s])
            - contract("iq,qa->ia", y[s], columns)
            + sum(contract("kc,kcia->ia", f[t][o[t], v[t]], u[t, s]) for t in spins)
        )
        trace = contract("ik,ik->", occupied[s] - f[s][o[s], o[s]], np.eye(nocc[s]))
        energy = energy + both / 2 * (trace + contract("kc,kc->", fock[s][o[s], v[s]], t1[s]))

    def dressed(part: Any, s: int, t: int) -> Any:
        return contract("kcpj,pb->kcjb", contract("kcpq,jq->kcpj", part, y[s]), x[t])

    exchange, ring = {}, {}
    for s, t in product(spins, spins):
        exchange[s, t] = dressed(g["oppv", s, t], s, t)  # (kj|bc)
        ring[s, t] = both * dressed(g["ovpp", s, t], t, t)  # (kc|bj)
        ring[s, t] = ring[s, t] - exchange[s, t] if s == t else ring[s, t]
        for r in spins:
            bare = g["ovov", s, r]
            bare = both / 2 * bare - 0.5 * bare.transpose(*SWAP) if s == r else 0.5 * bare
            ring[s, t] = ring[s, t] + contract("kcld,ldjb->kcjb", bare, u[r, t])

    def half(s: int, t: int) -> Any:
        """The terms that come with their mirror image, ia <-> jb."""
        terms = contract("iajc,cb->iajb", t2[s, t], virtual[t])
        terms = terms - contract("ik,kajb->iajb", occupied[s], t2[s, t])
        direct: Any = sum(contract("iakc,kcjb->iajb", u[s, r], ring[r, t]) for r in spins)
        if s == t and not restricted:
            return terms + direct - direct.transpose(*SWAP)
        crossed = 0.5 * contract("kdlc,idlb->kcib", g["ovov", s, t], t2[s, t]) - exchange[s, t]
        crossed = contract("kajc,kcib->iajb", t2[s, t], crossed)
        return (
            terms + crossed + (0.5 * (direct + crossed.transpose(*SWAP)) if restricted else direct)
        )

    doubles = []
    for (s, t), ladder in zip(SpinSpace.of(nocc).pairs, ladders, strict=True):
        same, pairs = s == t and not restricted, contract("iq,js->ijqs", y[s], y[t])
        pairs = pairs - pairs.transpose(0, 1, 3, 2) if same else pairs
        z = ladder(pairs + padded(t2[s, t].transpose(*MIDDLE), (..., v[s], v[t]), pairs.shape))
        particles = contract("ijpb,pa->iajb", contract("ijpr,rb->ijpb", z, x[t]), x[s])
        holes = contract("ijkl,kalb->iajb", (1 - same / 2) * z[..., o[s], o[t]], t2[s, t])
        first = half(s, t)
        doubles.append(
            particles + holes + first + (first if s == t else half(t, s)).transpose(*PAIRS)
        )
    return energy, singles + doubles


class Equations(Excitations):
    """Jacobi steps for `eri` (1 or 3, n, n, n, n) and `fock` in canonical orbitals."""

    def __init__(self, fock: Array, eri: Array, nocc: Sequence[int]) -> None:
        super().__init__(fock.shape[-1], nocc)
        self._fock = fock
        self._g = {key: view.copy() for key, view in _parts(eri, nocc).items()}
        maps = [_ladder(v, s == t) for v, (s, t) in zip(eri, SpinSpace.of(nocc).pairs, strict=True)]
        self._ladders = [partial(linear, each, each) for each in maps]

    def shift_levels(self, shift: float) -> None:
        """This comes before the steps."""
        self._gaps = self.gaps(self._fock.diagonal(axis1=1, axis2=2), shift)

    def amplitude_step(self, t: Array) -> Array:
        _, blocks = _residual(self.nocc, self._fock, self._g, self._ladders, _unpacked(self, t))
        return t - _packed(blocks) / self._gaps

    def lagrangian(
        self, t: Array
    ) -> tuple[float, Callable[[Array], Array], Callable[[Array], Array]]:
        """The correlation energy; and as functions of the lambdas, their step and the 1-RDM."""
        fock, amplitudes = list(map(Traced, self._fock)), list(map(Traced, _unpacked(self, t)))
        results = _residual(self.nocc, fock, self._g, self._ladders, amplitudes)

        def step(lam: Array) -> Array:
            blocks = gradients(_terms(self, results, lam), amplitudes)
            return (
                lam
                - _packed([_lowered(self, *b) for b in zip(blocks, self.spins, strict=True)])
                / self._gaps
            )

        def rdm1(lam: Array) -> Array:
            return _reference(self) + symmetrized(
                _by_fock(gradients(_terms(self, results, lam), fock))
            )

        return float(plain(results[0])), step, rdm1


def rdm2(space: Excitations, t: Array, lam: Array) -> Array:
    """(1 or 3, n, n, n, n). The Lagrangian is linear in the integrals, so zeros do for them."""
    n, nocc, pairs = space.norb, space.nocc, SpinSpace.of(space.nocc).pairs
    result = np.zeros((len(pairs), n, n, n, n))
    views, fock = _parts(result, nocc), [Traced(np.zeros((n, n))) for _ in nocc]
    g = {key: Traced(np.zeros(view.shape)) for key, view in views.items()}
    taken, given = [], [Traced(np.zeros((nocc[s], nocc[t], n, n))) for s, t in pairs]
    ladders = [lambda amplitudes, z=z: taken.append(amplitudes) or z for z in given]  # type: ignore[func-returns-value]
    terms = _terms(space, _residual(nocc, fock, g, ladders, _unpacked(space, t)), lam)
    found = iter(gradients(terms, [*g.values(), *given, *fock]))
    for view in views.values():
        view += next(found)
    for block, amplitudes, (s, r) in zip(result, taken, pairs, strict=True):
        block += contract("ijpr,ijqs->pqrs", next(found), amplitudes)
        if s == r:
            block += block.transpose(PAIRS).copy()
    add_reference_terms(result, nocc, _by_fock(list(found)))
    return (result + result.transpose(0, 2, 1, 4, 3)) / 2


def _parts(eri: Array, nocc: Sequence[int]) -> Integrals:
    """Views of the parts that the equations use."""
    views = {}
    for (name, axes), s, t in product(PARTS.items(), range(len(nocc)), range(len(nocc))):
        block = eri[s + t] if s <= t else eri[1].transpose(PAIRS)
        ranges = [{"o": slice(k), "v": slice(k, None), "p": slice(None)} for k in nocc]
        cut = tuple(ranges[spin][kind] for kind, spin in zip(name, (s, s, t, t), strict=True))
        views[name, s, t] = block[cut].transpose(axes)
    return views


def _ladder(eri: Array, one_spin: bool) -> Callable[[Array], Array]:
    """T[i, j, q, s] -> sum (pq|rs) T[i, j, q, s], which is its own transpose."""
    n, by_pairs = len(eri), eri.transpose(MIDDLE)
    if n < PACKED_FROM or not one_spin:
        matrix = by_pairs.reshape(n * n, -1)
        return lambda t: (t.reshape(-1, n * n) @ matrix).reshape(t.shape)
    # T[i, j] is the transpose of T[j, i], and its symmetric and antisymmetric parts do not mix.
    p, r = np.tril_indices(n)
    lower, upper, place = p * n + r, r * n + p, np.zeros((n, n), dtype=int)
    place[p, r] = place[r, p] = np.arange(len(p))
    rows = by_pairs[p, r].reshape(len(p), -1)
    direct, crossed = rows.take(lower, axis=1), rows.take(upper, axis=1)
    plus, minus = (direct + crossed) * np.where(p == r, 0.125, 0.25), (direct - crossed) / 4
    signs = np.sign(np.subtract.outer(np.arange(n), np.arange(n)))

    def apply(t: Array) -> Array:
        i, j = np.tril_indices(len(t))
        flat = (t[i, j] + t[j, i].mT).reshape(len(i), n * n)
        a, b = flat.take(lower, axis=1), flat.take(upper, axis=1)
        even, odd = ((a + b) @ plus.T).take(place, 1), ((a - b) @ minus.T).take(place, 1) * signs
        result = np.empty(t.shape)
        result[j, i], result[i, j] = even - odd, even + odd
        return result

    return apply


def _unpacked(space: Excitations, vector: Array) -> list[Array]:
    return [b if b.ndim == 2 else b.transpose(MIDDLE).copy() for b in space.blocks(vector)]


def _packed(blocks: Sequence[Array]) -> Array:
    return np.concatenate([(b if b.ndim == 2 else b.transpose(MIDDLE)).ravel() for b in blocks])


def _terms(space: Excitations, results: tuple[Any, list[Any]], lam: Array) -> list[Any]:
    """E + lambda . R. Each stored element stands for all that spin makes equal to it."""
    terms = [(results[0], np.ones(()))]
    for result, block, spins in zip(results[1], _unpacked(space, lam), space.spins, strict=True):
        if space.restricted:
            block = 2 * block - (block.transpose(SWAP) if block.ndim == 4 else 0)
        terms.append(
            (result, block / 4 if spins in ((0, 0), (1, 1)) and not space.restricted else block)
        )
    return terms


def _lowered(space: Excitations, gradient: Array, spins: tuple[int, ...]) -> Array:
    """A gradient with the amplitudes' symmetry, and without the weights of `_terms`."""
    if len(spins) == 1 or spins == (0, 1):
        return gradient / (1 + space.restricted)
    gradient = gradient + gradient.transpose(PAIRS)
    swapped = gradient.transpose(SWAP)
    return (2 * gradient + swapped) / 6 if space.restricted else gradient - swapped


def _by_fock(gradient: list[Array]) -> Array:
    """The correlation's part of the 1-RDM of each spin, not yet symmetric."""
    return np.array(gradient) * len(gradient) / 2


def _reference(space: Excitations) -> Array:
    return np.array([np.diag(1.0 * (np.arange(space.norb) < k)) for k in space.nocc])
