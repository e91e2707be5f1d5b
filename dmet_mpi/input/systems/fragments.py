"""From the ways of giving fragments to lists of local orbitals."""

import math
from typing import Any

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.input.calculation import Outline
from dmet_mpi.input.findings import Findings
from dmet_mpi.input.settings.schema import FRAGMENT_WAYS, FragmentSettings
from dmet_mpi.input.settings.validation import Checked
from dmet_mpi.systems.fragments import listed_labels, members, tile_labels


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
            + ("; or set dmet.accuracy" if is_lattice else "; or set dmet.theory or dmet.accuracy")
        )
    elif fragments.usable(way := ways[0]):
        value = getattr(fragments.table, way)
        with findings.collect(f"fragments.{way}"):
            if way == "shape" and not (is_lattice or is_crystal):
                raise InputError(
                    "is for lattices and crystals; use atoms_per_fragment, atoms or orbitals"
                )
            if way == "automatic":
                return _automatic(value == "groups", outline)
            if (labels := _labels(way, value, outline, findings)) is not None:
                count, copies = int(labels.max()) + 1, 1 if way == "shape" else outline.copies
                if way.startswith("atoms"):
                    if outline.orbital_sites is None:
                        return count * copies, ()
                    labels = labels[outline.orbital_sites]
                labels = (count * np.arange(copies)[:, None] + labels).ravel()
                return count * copies, members(labels.tobytes(), count * copies)
        if way in ("atoms", "orbitals"):
            return len(value), ()
    return None, ()


def _labels(way: str, value: Any, outline: Outline, findings: Findings) -> Array | None:
    """The fragment of each atom or orbital, whichever `way` counts."""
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
        return tile_labels(outline.lattice_shape, value).repeat(
            norb * outline.copies // math.prod(outline.lattice_shape)
        )
    return listed_labels(value, count, noun)


def _automatic(grouped: bool, outline: Outline) -> tuple[int | None, tuple[Array, ...]]:
    if outline.n_sites is None:
        return None, ()
    if outline.atoms is None:
        raise InputError("needs a molecule's atoms; give the fragments in another way")
    from dmet_mpi.systems.geometry.bonding import bonded_fragments  # lattices need no PySCF

    kmesh, vectors = outline.lattice_shape, outline.vectors
    return bonded_fragments(*outline.atoms, outline.orbital_sites, grouped, kmesh, vectors)
