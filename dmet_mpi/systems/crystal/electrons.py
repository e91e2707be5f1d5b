"""The electrons of a crystal's supercell."""

from collections.abc import Sequence

from dmet_mpi.errors import InputError
from dmet_mpi.systems.basis.choice import atom_sizes
from dmet_mpi.systems.basis.default_auxiliary import Element
from dmet_mpi.systems.electrons import split_electrons


def supercell_electrons(
    elements: Sequence[Element],
    symbols: Sequence[str],
    cores: Sequence[int],
    spin: int,
    copies: int,
) -> tuple[int, int]:
    """(N_alpha, N_beta) of so many `copies` of a neutral cell, which has this `spin`."""
    electrons = sum(each.electrons * symbols.count(each.symbol) for each in elements)
    norb = copies * int(atom_sizes(elements, symbols).sum())
    keys = "system.kmesh", "system.spin (over all cells of the mesh)"
    nelec = split_electrons(copies * electrons, copies * spin, norb, keys)
    if min(nelec) <= copies * sum(cores) > 0:
        raise InputError("system.frozen_core: leaves a spin without electrons; set it to false")
    return nelec
