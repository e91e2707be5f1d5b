"""From the ways of giving fragments to lists of local orbitals."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.input.calculation import Outline
from dmet_mpi.input.findings import Findings, listed
from dmet_mpi.input.settings.schema import FRAGMENT_WAYS, FragmentSettings
from dmet_mpi.input.settings.validation import Checked

SMALL_CELL = 12  # orbitals of a crystal's cell that is one group: that halves the error for h-BN


def build_fragments(
    fragments: Checked[FragmentSettings],
    outline: Outline,
    is_lattice: bool,
    is_crystal: bool,
    findings: Findings,
) -> tuple[int | None, tuple[Array, ...]]:
    """The number of fragments, where it is known, and each one's orbitals, where those are."""
    ways = [way for way in FRAGMENT_WAYS if fragments.given(way)]
    if len(ways) != 1:
        findings.faults.append(
            f"fragments: give only one of {' and '.join(ways)}"
            if ways
            else f"fragments: add a table [fragments] with one of {', '.join(FRAGMENT_WAYS)}"
            + ("; or set dmet.theory or dmet.accuracy" if not is_lattice else "")
        )
    elif fragments.usable(way := ways[0]):
        value = getattr(fragments.table, way)
        with findings.collect(f"fragments.{way}"):
            if way == "shape" and not (is_lattice or is_crystal):
                raise InputError(
                    "is for lattices and crystals; use atoms_per_fragment, atoms or orbitals"
                )
            shifts = None
            if way == "automatic" and outline.vectors is not None and outline.atoms:
                from dmet_mpi.input.systems.bonding import joining_shifts

                shifts = joining_shifts(*outline.atoms, outline.vectors)
                outline = replace(
                    outline, atoms=(outline.atoms[0], outline.atoms[1] + shifts @ outline.vectors)
                )
            if (labels := _labels(way, value, outline, findings)) is not None:
                count, copies = int(labels.max()) + 1, 1 if way == "shape" else outline.copies
                if way.startswith(("atoms", "automatic")):
                    if outline.orbital_sites is None:
                        return count * copies, ()
                    labels = labels[outline.orbital_sites]
                cells = (
                    np.arange(copies)[:, None] if shifts is None else _home_cells(outline, shifts)
                )
                labels = (count * cells + labels).ravel()
                return count * copies, _members(labels.tobytes(), count * copies)
        if way in ("atoms", "orbitals"):
            return len(value), ()
    return None, ()


def _home_cells(outline: Outline, shifts: Array) -> Array:
    """For each cell and orbital, the cell of the group that it belongs to, given the lattice
    vectors by which each atom had to be moved to join its group."""
    assert outline.lattice_shape and outline.orbital_sites is not None
    cells = np.indices(outline.lattice_shape).reshape(3, -1, 1)
    homes = cells - shifts[outline.orbital_sites].T[:, None]
    return np.asarray(np.ravel_multi_index(tuple(homes), outline.lattice_shape, mode="wrap"))


def _labels(way: str, value: Any, outline: Outline, findings: Findings) -> Array | None:
    """The fragment of each atom or orbital, whichever `way` counts."""
    if way == "automatic":
        return _automatic(value == "groups", outline)
    norb = None if outline.orbital_sites is None else len(outline.orbital_sites)
    noun, count = ("atom", outline.n_sites) if way.startswith("atoms") else ("orbital", norb)
    if isinstance(value, int):
        if count is not None and count % value:
            findings.warnings.append(
                f"fragments.{way} = {value} does not divide the {count} {noun}s: "
                f"the last fragment has {count % value}"
            )
        return None if count is None else np.arange(count) // value
    if way == "shape":
        if outline.lattice_shape is None or norb is None:
            return None
        return _tile(outline.lattice_shape, value).repeat(
            norb * outline.copies // math.prod(outline.lattice_shape)
        )
    return _explicit(value, count, noun)


def _automatic(grouped: bool, outline: Outline) -> Array | None:
    if outline.n_sites is None:
        return None
    if outline.atoms is None:
        raise InputError("needs a molecule's atoms; give the fragments in another way")
    sites = outline.orbital_sites
    if grouped and outline.lattice_shape and sites is not None and len(sites) <= SMALL_CELL:
        return np.zeros(outline.n_sites, dtype=int)
    from dmet_mpi.input.systems.bonding import bonded_groups  # only molecules need PySCF

    return bonded_groups(*outline.atoms) if grouped else np.arange(outline.n_sites)


def _tile(lattice: Sequence[int], tile: Sequence[int]) -> Array:
    if len(tile) != len(lattice):
        raise InputError(f"{tile} needs one length for each axis of the lattice {list(lattice)}")
    if any(length % side for length, side in zip(lattice, tile, strict=True)):
        raise InputError(
            f"the tile {tile} does not divide the lattice {list(lattice)}; "
            "choose lengths that do, or list the sites in fragments.atoms"
        )
    sites = np.unravel_index(np.arange(math.prod(lattice)), lattice)
    tiles = tuple(index // side for index, side in zip(sites, tile, strict=True))
    return np.asarray(np.ravel_multi_index(tiles, tuple(np.floor_divide(lattice, tile))))


def _explicit(groups: Sequence[Sequence[int]], count: int | None, noun: str) -> Array | None:
    uses = Counter(index for group in groups for index in group)
    faults = []
    if repeated := sorted(index for index, times in uses.items() if times > 1):
        faults.append(
            f"fragments overlap in {noun} {listed(repeated)}; list each {noun} exactly once"
        )
    if count is not None:
        if beyond := sorted(index for index in uses if index >= count):
            faults.append(
                f"there is no {noun} {listed(beyond)}; "
                f"indices count from 0, so the last of the {count} is {count - 1}"
            )
        if missing := [index for index in range(count) if index not in uses]:
            faults.append(
                f"{noun} {listed(missing)} missing: the fragments must cover every {noun}"
            )
    if faults:
        raise InputError(faults)
    if count is None:
        return None
    labels = np.empty(count, dtype=int)
    for label, group in enumerate(groups):
        labels[list(group)] = label
    return labels


@lru_cache(maxsize=4)
def _members(labels: bytes, count: int) -> tuple[Array, ...]:
    """Each fragment's orbitals. Cached, so that the points of a scan share them."""
    fragment = np.frombuffer(labels, dtype=int)
    sizes = np.bincount(fragment, minlength=count)
    if not sizes.all():
        empty = listed(np.flatnonzero(sizes == 0).tolist())
        raise InputError(f"fragment {empty} has no orbitals; join its atoms to another fragment")
    order = np.argsort(fragment, kind="stable")
    order.setflags(write=False)
    return tuple(np.split(order, np.cumsum(sizes)[:-1]))
