"""The integrals of clusters that lie on a few of a molecule's atoms."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.linalg
from pyscf import gto

from dmet_mpi.common import Array, Progress
from dmet_mpi.integrals.cluster import ThreeIndexIntegrals
from dmet_mpi.integrals.products import Request, fitted_on, functions_on, part_on
from dmet_mpi.integrals.streamed import StreamedIntegrals

RIDGE = 1e-11  # on the overlap of a domain's functions, which may be singular


def expanded(mol: gto.Mole, orbitals: Array, atoms: Array | None) -> Array:
    """The orthonormal orbitals on these atoms that are nearest to `orbitals` (nspin, nao, m), as
    Boughton and Pulay have them. Columns of zeros stay so."""
    own = functions_on(mol, atoms)
    if len(own) == mol.nao:
        return orbitals
    cross, found = gto.intor_cross("int1e_ovlp", part_on(mol, atoms), mol), np.zeros_like(orbitals)
    factor = scipy.linalg.cho_factor(cross[:, own] + RIDGE * np.eye(len(own)))
    for result, each in zip(found, orbitals, strict=True):
        columns = np.flatnonzero(each.any(axis=0))
        near = scipy.linalg.cho_solve(factor, cross @ each[:, columns])
        # Products of orbitals that are not orthogonal would carry a charge, which is felt far away.
        norms, turn = np.linalg.eigh(near.T @ cross[:, own] @ near)
        result[np.ix_(own, columns)] = near @ (turn / np.sqrt(norms)) @ turn.T
    return found


def cluster_integrals(
    integrals: StreamedIntegrals,
    basis: Array,
    clusters: Sequence[tuple[Array, Array | None]],
    progress: Progress,
) -> Iterator[tuple[int, ThreeIndexIntegrals] | None]:
    """In rounds as `products` has them, for clusters that are given by their orbitals and their
    atoms. `basis` (nao, norb) holds the local orbitals, and may lead with a spin axis."""
    team, mol = integrals.team, integrals.mol
    ends = np.cumsum([orbitals.shape[-1] for orbitals, _ in clusters])
    with team.common(len(clusters[0][0]), mol.nao, ends[-1]) as columns:
        parts = np.split(columns, ends[:-1], axis=2)
        for part, (orbitals, atoms) in list(zip(parts, clusters, strict=True))[
            team.rank :: team.size
        ]:
            progress("the clusters' orbitals on their atoms")
            part[:] = expanded(mol, basis @ orbitals, atoms)
    requests = [Request(part, atoms) for part, (_, atoms) in zip(parts, clusters, strict=True)]
    for found in integrals.products(requests, progress):
        if not found:
            yield None
            continue
        factors = fitted_on(integrals.auxiliary, requests[found[0]].atoms, found[1], progress)
        yield found[0], ThreeIndexIntegrals(tuple(factors.swapaxes(0, 1)))
