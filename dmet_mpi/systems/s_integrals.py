"""Four-index integrals of a basis with s functions only, as in the hydrogen benchmarks.

A product of two s Gaussians is a spherical cloud of charge, and two such clouds repel as
erf(R / sqrt(w1 + w2)) / R, where w is the inverse of a cloud's exponent. On whole arrays this is
several times faster than the general library, which treats one primitive quartet at a time.
"""

from dataclasses import dataclass

import numpy as np
from pyscf import gto
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist
from scipy.special import erf

from dmet_mpi.common import Array
from dmet_mpi.systems.shell_pairs import Strip

ERF_IS_ONE = 5.9


@dataclass(frozen=True)
class _Clouds:
    """The primitive products of one strip, the strongest first."""

    centres: Array  # (n, 3)
    widths: Array  # (n,)
    charges: Array  # (n, pairs in the strip's rectangle)
    bounds: Array  # (n,): Schwarz


class SFunctionBlocks:
    """Called with two strips, gives the integrals between their rectangles of pairs."""

    def __init__(self, mol: gto.Mole, strips: list[Strip], precision: float) -> None:
        exponents = [mol.bas_exp(shell) for shell in range(mol.nbas)]
        self._shells = np.repeat(np.arange(mol.nbas), [len(e) for e in exponents])
        self._exponents = np.concatenate(exponents)
        self._positions = mol.atom_coords()[mol._bas[self._shells, gto.ATOM_OF]]
        self._coefficients = [
            mol._libcint_ctr_coeff(shell) / np.sqrt(4 * np.pi) for shell in range(mol.nbas)
        ]
        # Many neglected primitives add up in one integral.
        self._precision = precision / 10
        largest = max(strip.bound for strip in strips)
        self._clouds = {strip.shells: self._products(strip, largest) for strip in strips}

    def __call__(self, bra: Strip, ket: Strip) -> Array:
        left, right = self._clouds[bra.shells], self._clouds[ket.shells]
        block = np.zeros((bra.size, ket.size))
        # The weaker half of the one side meets only the strongest of the other.
        middle = len(left.bounds) // 2
        for rows in (slice(middle), slice(middle, None)):
            n = np.count_nonzero(right.bounds * left.bounds[rows].max(initial=0) > self._precision)
            distance = cdist(left.centres[rows], right.centres[:n]) + 1e-100
            argument = distance / np.sqrt(left.widths[rows, None] + right.widths[:n])
            near = argument < ERF_IS_ONE
            screening = np.ones_like(distance)
            screening[near] = erf(argument[near])
            block += left.charges[rows].T @ (screening / distance) @ right.charges[:n]
        return block

    def _products(self, strip: Strip, largest_bound: float) -> _Clouds:
        shell, _, start, stop = strip.shells
        own = np.flatnonzero(self._shells == shell)
        others = np.flatnonzero((self._shells >= start) & (self._shells < stop))
        first, second = np.repeat(own, len(others)), np.tile(others, len(own))
        a, b = self._exponents[first], self._exponents[second]
        widths = 1 / (a + b)
        apart = self._positions[second] - self._positions[first]
        centres = self._positions[first] + (b * widths)[:, None] * apart
        overlaps = (np.pi * widths) ** 1.5 * np.exp(-a * b * widths * np.sum(apart**2, axis=1))
        partners = block_diag(*self._coefficients[start:stop])
        charges = overlaps[:, None] * np.kron(self._coefficients[shell], partners)
        bounds = np.abs(charges).max(axis=1) * (2 / (np.pi * widths)) ** 0.25
        order = np.argsort(-bounds, kind="stable")
        kept = order[bounds[order] * largest_bound > self._precision]
        return _Clouds(centres[kept], widths[kept], charges[kept], bounds[kept])
