"""Three-centre integrals over many sets of orbitals, from one pass over those of the functions.

Each member of the team transforms its own blocks for all requests. The pieces wait in memory or in
the scratch folder, until each request is put together on one member.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from pyscf import gto

from dmet_mpi.common import Array, Progress
from dmet_mpi.integrals.metric import orthonormalizer
from dmet_mpi.integrals.shell_pairs import atom_of_each, with_shells
from dmet_mpi.integrals.three_centre import OF_DISK, ThreeCentre
from dmet_mpi.numerics.team import ALONE
from dmet_mpi.scratch import Shelf

COLUMNS = 192  # orbitals that are transformed at a time; more are no faster
RIDGE = 1e-10  # on the metric, which changes the energy by about 1e-9 hartree an atom
UNEVEN = 2.0  # the most that one member has of the pieces, over an even share


@dataclass(frozen=True)
class Request:
    """Orbitals (nao, k) ask for (ai|P) as [P, i, a], with the functions a that they `reach`.
    Orbitals (nspin, nao, k) ask for (pq|P) as [P, spin, p >= q]. Functions on which all of them
    are zero are skipped."""

    orbitals: Array
    atoms: Array | None = None  # whose auxiliary functions are wanted, unless that is all

    @property
    def is_square(self) -> bool:
        return self.orbitals.ndim == 3


def functions_on(basis: gto.Mole, atoms: Array | None) -> Array:
    sites = atom_of_each(basis)
    return np.arange(len(sites)) if atoms is None else np.flatnonzero(np.isin(sites, atoms))


def part_on(basis: gto.Mole, atoms: Array | None) -> gto.Mole:
    is_kept = atoms is not None and np.isin(basis._bas[:, gto.ATOM_OF], atoms)
    return basis if atoms is None else with_shells(basis, np.asarray(is_kept))


def fitted_on(auxiliary: gto.Mole, atoms: Array | None, raw: Array, progress: Progress) -> Array:
    """The factors L[P, ...], from integrals with these atoms' functions. It overwrites those."""
    fit = orthonormalizer(part_on(auxiliary, atoms), ALONE, progress, RIDGE)
    return fit(raw.reshape(len(raw), -1).T).T.reshape(raw.shape)


def products(
    three: ThreeCentre,
    requests: Sequence[Request],
    room: float,
    progress: Progress,
    visit: Callable[[int, Array], None] | None = None,
) -> Iterator[tuple[int, Array] | None]:
    """In each round, the place and the integrals of this member's request, if it has one.

    All members give the same requests, and go through all rounds. Each may keep `room` bytes of
    pieces in memory. `visit` is called once with each of this member's blocks and its values.
    """
    team, wanted = three.team, [functions_on(three.auxiliary, each.atoms) for each in requests]
    reached = [None if each.is_square else three.reach(each.orbitals) for each in requests]
    shapes = [
        (len(each.orbitals), k * (k + 1) // 2) if rows is None else (k, len(rows))
        for each, rows in zip(requests, reached, strict=True)
        for k in [each.orbitals.shape[-1]]
    ]
    sizes = np.array([8.0 * len(x) * np.prod(y) for x, y in zip(wanted, shapes, strict=True)])
    space = team.each(max(room, 0.0) + (1 - OF_DISK) * three.disk).min() * team.size / UNEVEN
    for batch in _batches(sizes, space):
        shelf = Shelf("the transformed integrals", room)
        parts = {k: (requests[k], wanted[k], reached[k]) for k in batch}
        pieces = _transform(three, parts, shelf, progress, visit)
        order, visit = sorted(batch, key=lambda k: -sizes[k]), None
        for start in range(0, len(order), team.size):
            progress(f"gathering integrals, {100 * start // len(order)}%")
            round_ = order[start : start + team.size]
            sent = [[shelf.pop((k, block)).ravel() for block in pieces[k]] for k in round_]
            sent += [[]] * (team.size - len(sent))
            flat = team.exchange([np.concatenate([np.zeros(0), *each]) for each in sent])[0]
            del sent
            if team.rank >= len(round_):
                yield None
                continue
            own = round_[team.rank]
            found = flat.reshape(len(wanted[own]), *shapes[own])
            if team.size > 1:  # they came by members
                found = found[np.argsort(np.argsort(three.owners[wanted[own]], kind="stable"))]
            del flat
            yield own, found
        shelf.close()


def _batches(sizes: Array, space: float) -> list[list[int]]:
    """Each takes a pass of its own. There is at least one."""
    batches, used = [list[int]()], 0.0
    for index, size in enumerate(sizes):
        if batches[-1] and used + size > space:
            batches.append([])
            used = 0.0
        batches[-1].append(index)
        used += size
    return batches


def _transform(
    three: ThreeCentre,
    requests: dict[int, tuple[Request, Array, Array | None]],
    shelf: Shelf,
    progress: Progress,
    visit: Callable[[int, Array], None] | None,
) -> dict[int, list[int]]:
    """Put this member's pieces on the shelf. Returns the blocks that each request has there."""
    pieces: dict[int, list[int]] = {index: [] for index in requests}
    for count, block in enumerate(three.own):
        span, columns = three.functions(block), {}
        for index, (_, wanted, _) in requests.items():
            first, end = np.searchsorted(wanted, [span.start, span.stop])
            if end > first:
                columns[index] = wanted[first:end] - span.start
                pieces[index].append(block)
        if not (columns or visit):
            continue
        values, text = three.values(block, progress), f"{100 * count // len(three.own)}%"
        if visit:
            visit(block, values)
        halves = [k for k in columns if not requests[k][0].is_square]
        for index in columns.keys() - halves:
            progress(f"transforming integrals, {text}")
            squares = [three.square(values, each) for each in requests[index][0].orbitals]
            shelf[index, block] = np.stack(squares, axis=1)[columns[index]]
        widths = np.array([requests[k][0].orbitals.shape[1] for k in halves])
        for places in filter(None, _batches(widths, COLUMNS)):
            progress(f"transforming integrals, {text}")
            some = [halves[place] for place in places]
            half = three.half(values, np.hstack([requests[k][0].orbitals for k in some]))
            for index, part in zip(some, np.split(half, widths[places].cumsum()), strict=False):
                rows = requests[index][2]
                assert rows is not None
                part = part if len(rows) == part.shape[1] else part[:, rows]
                shelf[index, block] = np.ascontiguousarray(part.transpose(2, 0, 1)[columns[index]])
    return pieces
