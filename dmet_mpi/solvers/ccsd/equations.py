"""The CCSD equations with the singles absorbed in the orbitals (Koch et al., CPL 228, 233).

Only the energy E and the residual R are written out. The lambda equations and the RDMs are the
derivatives of E + lambda . R, by the amplitudes and by the integrals. So the equations use no
symmetry of the integrals but (pq|rs) = (rs|pq). Doubles are indexed (i, a, j, b) here.

Each member of a team writes out its `Share` of R. The sum over the members then gives R, and the
sum of their derivatives gives those of E + lambda . R.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.numerics.adjoint import Traced, contract, gradients, linear, padded, plain
from dmet_mpi.numerics.spin import SpinSpace
from dmet_mpi.numerics.team import ALONE, Team
from dmet_mpi.numerics.tensors import symmetrized
from dmet_mpi.solvers.ccsd.excitations import Excitations
from dmet_mpi.solvers.ccsd.share import Share
from dmet_mpi.solvers.rdms import add_reference_terms

SWAP, PAIRS, MIDDLE = (0, 3, 2, 1), (2, 3, 0, 1), (0, 2, 1, 3)  # a with b; ia with jb; ijab to iajb
# The parts of (pq|rs) that are used: occupied, virtual or all orbitals, and their stored order.
PARTS = dict.fromkeys(("ovpp", "ovop", "ovov"), (0, 1, 2, 3)) | {"oppv": SWAP, "ovpv": (0, 1, 3, 2)}
PACKED_FROM = 14  # orbitals from which the ladder's fewer products repay their bookkeeping

Integrals = dict[tuple[str, int, int], Any]  # by part and by the spins of the two pairs


def _residual(
    share: Share, fock: Any, g: Integrals, ladders: Sequence[Any], amplitudes: Sequence[Any]
) -> tuple[Any, list[Any]]:
    """The correlation energy and the residual's blocks, of whose doubles only one member's part.

    `g` is as from `_with_rings`, and `ladders` are as from `_ladder`.
    """
    nocc = share.nocc
    spins, n, restricted = range(len(nocc)), fock[0].shape[0], len(nocc) == 1
    o, v, both = [slice(k) for k in nocc], [slice(k, None) for k in nocc], 1.0 + restricted
    t1, t2 = amplitudes, {}
    for (s, t), block in zip(SpinSpace.of(nocc).pairs, amplitudes[len(nocc) :], strict=True):
        t2[t, s], t2[s, t] = block.transpose(*PAIRS), block
    u = {(0, 0): 2 * t2[0, 0] - t2[0, 0].transpose(*SWAP)} if restricted else t2
    # The creators of virtual orbitals, and the annihilators of occupied ones, under the singles.
    unit = np.eye(n)
    x = [unit[:, v[s]] - padded(t1[s], o[s], (n, n - nocc[s])) for s in spins]
    y = [unit[o[s]] + padded(t1[s], np.s_[:, v[s]], (nocc[s], n)) for s in spins]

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
        trace = contract("ik,ik->", occupied[s] - f[s][o[s], o[s]], unit[o[s], o[s]])
        energy = energy + both / 2 * (trace + contract("kc,kc->", fock[s][o[s], v[s]], t1[s]))

    # From here on, j runs over this member's orbitals only.
    own_y, own_t2 = [share.cut(each, 0) for each in y], {k: share.cut(t2[k], 2) for k in t2}
    own_u = {k: share.cut(u[k], 2) for k in u} if restricted else own_t2

    def dressed(part: Any, s: int, t: int) -> Any:
        return contract("kcpj,pb->kcjb", contract("kcpq,jq->kcpj", part, own_y[s]), x[t])

    exchange, ring = {}, {}
    for s, t in product(spins, spins):
        exchange[s, t] = dressed(g["oppv", s, t], s, t)  # (kj|bc)
        ring[s, t] = both * dressed(g["ovpp", s, t], t, t)  # (kc|bj)
        ring[s, t] = ring[s, t] - exchange[s, t] if s == t else ring[s, t]
        for r in spins:
            ring[s, t] = ring[s, t] + contract("kcld,ldjb->kcjb", g["ring", s, r], own_u[r, t])

    def half(s: int, t: int) -> Any:
        """The terms that come with their mirror image, ia <-> jb."""
        terms = contract("iajc,cb->iajb", own_t2[s, t], virtual[t])
        terms = terms - contract("ik,kajb->iajb", occupied[s], own_t2[s, t])
        direct: Any = sum(contract("iakc,kcjb->iajb", u[s, r], ring[r, t]) for r in spins)
        if s == t and not restricted:
            return share.placed(terms + direct - direct.transpose(*SWAP), t2[s, t].shape)
        crossed = contract("kcld,lajd->kcja", g["crossed", t, s], own_t2[s, t]) - exchange[t, s]
        crossed = contract("kbic,kcja->iajb", t2[t, s], crossed)
        direct = 0.5 * (direct + crossed.transpose(*SWAP)) if restricted else direct
        return share.placed(terms + crossed + direct, t2[s, t].shape)

    doubles = []
    for (s, t), ladder, own in zip(SpinSpace.of(nocc).pairs, ladders, share.pairs, strict=True):
        same, i, j = s == t and not restricted, own.i, own.j
        first = contract("xi,iq->xq", own.first, y[s])
        second = contract("xj,js->xs", own.second, y[t])
        pairs = contract("xq,xs->xqs", first, second)
        pairs = pairs - pairs.transpose(0, 2, 1) if same else pairs
        z = ladder(pairs + padded(t2[s, t][i, :, j], (..., v[s], v[t]), pairs.shape))
        particles = contract("xpb,pa->xab", contract("xpr,rb->xpb", z, x[t]), x[s])
        holes = z[..., o[s], o[t]]
        holes = contract("xkl,kalb->xab", 0.5 * holes if same else holes, t2[s, t])
        both_ladders = own.weights * (particles + holes)
        total = half(s, t) + padded(both_ladders, np.s_[i, :, j], t2[s, t].shape)
        doubles.append(total + (total if s == t else half(t, s)).transpose(*PAIRS))
    return energy, singles + doubles


def _with_rings(g: Integrals, nspin: int) -> Integrals:
    """The integrals, and the combinations of (kc|ld) and (kd|lc) that the ring terms need."""
    rings = {}
    for s, t in np.ndindex(nspin, nspin):
        half = 0.5 * g["ovov", s, t]
        rings["crossed", s, t] = half.transpose(*SWAP)
        rings["ring", s, t] = 2 / nspin * half - half.transpose(*SWAP) if s == t else half
    return g | rings


class Equations(Excitations):
    """Jacobi steps for `eri` (1 or 3, n, n, n, n) and `fock` in canonical orbitals."""

    def __init__(self, fock: Array, eri: Array, nocc: Sequence[int], team: Team = ALONE) -> None:
        super().__init__(fock.shape[-1], nocc)
        self._fock, self._share = fock, Share(nocc, team)
        self._g = {k: x.copy() for k, x in _with_rings(_parts(eri, nocc), len(nocc)).items()}
        maps = [_ladder(v, s == t) for v, (s, t) in zip(eri, SpinSpace.of(nocc).pairs, strict=True)]
        self._ladders = [partial(linear, each, each) for each in maps]

    def shift_levels(self, shift: float) -> None:
        """This comes before the steps."""
        self._gaps = self.gaps(self._fock.diagonal(axis1=1, axis2=2), shift)

    def amplitude_step(self, t: Array) -> Array:
        _, blocks = _residual(self._share, self._fock, self._g, self._ladders, _unpacked(self, t))
        team, singles = self._share.team, len(self.nocc)
        return t - _packed(blocks[:singles] + list(map(team.sum, blocks[singles:]))) / self._gaps

    def lagrangian(
        self, t: Array
    ) -> tuple[float, Callable[[Array], Array], Callable[[Array], Array]]:
        """The correlation energy; and as functions of the lambdas, their step and the 1-RDM."""
        fock, amplitudes = list(map(Traced, self._fock)), list(map(Traced, _unpacked(self, t)))
        results = _residual(self._share, fock, self._g, self._ladders, amplitudes)
        team = self._share.team

        def step(lam: Array) -> Array:
            blocks = gradients(_terms(self, results, lam, team), amplitudes)
            lowered = [_lowered(self, *b) for b in zip(blocks, self.spins, strict=True)]
            return lam - team.sum(_packed(lowered)) / self._gaps

        def rdm1(lam: Array) -> Array:
            by_fock = _by_fock(gradients(_terms(self, results, lam, team), fock))
            return _reference(self) + symmetrized(team.sum(by_fock))

        return float(plain(results[0])), step, rdm1


def rdm2(space: Excitations, t: Array, lam: Array, team: Team = ALONE) -> Array:
    """(1 or 3, n, n, n, n). The Lagrangian is linear in the integrals, so zeros do for them."""
    n, nocc, pairs = space.norb, space.nocc, SpinSpace.of(space.nocc).pairs
    result = np.zeros((len(pairs), n, n, n, n))
    views, fock = _parts(result, nocc), [Traced(np.zeros((n, n))) for _ in nocc]
    g = {key: Traced(np.zeros(view.shape)) for key, view in views.items()}
    share = Share(nocc, team)
    taken, given = [], [Traced(np.zeros((len(own.i), n, n))) for own in share.pairs]
    ladders = [lambda amplitudes, z=z: taken.append(amplitudes) or z for z in given]  # type: ignore[func-returns-value]
    results = _residual(share, fock, _with_rings(g, len(nocc)), ladders, _unpacked(space, t))
    found = iter(gradients(_terms(space, results, lam, team), [*g.values(), *given, *fock]))
    for view in views.values():
        view += next(found)
    for block, amplitudes, (s, r) in zip(result, taken, pairs, strict=True):
        block += contract("xpr,xqs->pqrs", next(found), amplitudes)
        if s == r:
            block += block.transpose(PAIRS).copy()
    result = team.sum(result)
    add_reference_terms(result, nocc, team.sum(_by_fock(list(found))))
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
    """T[x, q, s] -> sum (pq|rs) T[x, q, s], which is its own transpose."""
    n, by_pairs = len(eri), eri.transpose(MIDDLE)
    if n < PACKED_FROM or not one_spin:
        matrix = by_pairs.reshape(n * n, -1)
        return lambda t: (t.reshape(-1, n * n) @ matrix).reshape(t.shape)
    # The symmetric and the antisymmetric part of each T[x] do not mix.
    p, r = np.tril_indices(n)
    lower, upper, place = p * n + r, r * n + p, np.zeros((n, n), dtype=int)
    place[p, r] = place[r, p] = np.arange(len(p))
    rows = by_pairs[p, r].reshape(len(p), -1)
    direct, crossed = rows.take(lower, axis=1), rows.take(upper, axis=1)
    plus, minus = (direct + crossed) * np.where(p == r, 0.25, 0.5), (direct - crossed) / 2
    signs = np.sign(np.subtract.outer(np.arange(n), np.arange(n)))

    def apply(t: Array) -> Array:
        flat = t.reshape(len(t), n * n)
        a, b = flat.take(lower, axis=1), flat.take(upper, axis=1)
        return ((a + b) @ plus.T).take(place, 1) + ((a - b) @ minus.T).take(place, 1) * signs

    return apply


def _unpacked(space: Excitations, vector: Array) -> list[Array]:
    return [b if b.ndim == 2 else b.transpose(MIDDLE).copy() for b in space.blocks(vector)]


def _packed(blocks: Sequence[Array]) -> Array:
    return np.concatenate([(b if b.ndim == 2 else b.transpose(MIDDLE)).ravel() for b in blocks])


def _terms(space: Excitations, results: tuple[Any, list[Any]], lam: Array, team: Team) -> list[Any]:
    """One member's part of E + lambda . R, of which all members have the energy and the singles.

    Each stored element stands for all that spin makes equal to it.
    """
    terms = [(results[0], np.array(1 / team.size))]
    for result, block, spins in zip(results[1], _unpacked(space, lam), space.spins, strict=True):
        block = block / team.size if block.ndim == 2 else block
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
