"""A Hamiltonian of Wannier functions, <m, 0|H|n, R>, and the terms of a cell that it gives."""

from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.systems.lattice.cells import either_way
from dmet_mpi.systems.lattice.named import Bond

ROUNDING = 2e-5  # the files have six decimals
CLEARLY = 5.0  # how much worse one order of the spinors must be than the other
NEARLY_REAL = 0.01  # of the largest hopping; more is spin-orbit coupling or a poor gauge


@dataclass(frozen=True)
class Wannier:
    shifts: Array  # (nR, 3)
    matrices: Array  # (nR, n, n), complex
    name: str = ""  # of the file

    def real_part(self) -> tuple[Array, tuple[str, ...]]:
        """The real matrices and warnings. Raises if the imaginary parts are not small."""
        is_home = np.abs(self.shifts).sum(axis=1) == 0
        is_level = is_home[:, None, None] & np.eye(len(self.matrices[0]), dtype=bool)
        imaginary = np.abs(self.matrices.imag).max()
        largest = np.abs(self.matrices * ~is_level).max()
        keep = "set system.imaginary = true to keep them"
        if imaginary > NEARLY_REAL * largest + ROUNDING:
            raise InputError(
                f"{self.name}: has imaginary parts of up to {imaginary:.2g}; {keep}, or "
                "system.spinors = true if the file is of spinors"
            )
        dropped = (
            f"the Wannier90 file's imaginary parts, up to {imaginary:.1e}, are dropped; {keep}"
        )
        return self.matrices.real, (dropped,) if imaginary > 1e-6 else ()

    def spin_blocks(self, order: bool | str) -> Array:
        """Of spinors, as (nR, orbital, orbital, 2, 2). Wannier90 has the two spins of each orbital
        in turn, but VASP 5 has all up spins first. Unless the `order` says which, it is the one in
        which time reversal is better kept."""
        count, size = len(self.matrices), len(self.matrices[0]) // 2
        if 2 * size != len(self.matrices[0]):
            raise InputError(f"{self.name}: has an odd number of functions, so they are no spinors")
        ways = {
            "interleaved": self.matrices.reshape(count, size, 2, size, 2).transpose(0, 1, 3, 2, 4),
            "blocks": self.matrices.reshape(count, 2, size, 2, size).transpose(0, 2, 4, 1, 3),
        }
        if isinstance(order, str) or size == 1:
            return ways[order if isinstance(order, str) else "blocks"]
        flip = np.array([[0, 1], [-1, 0]])
        first, second = (np.linalg.norm(x - flip @ x.conj() @ flip.T) for x in ways.values())
        if max(first, second) < CLEARLY * min(first, second) + ROUNDING:
            raise InputError(
                f"{self.name}: does not show the order of its spinors; set system.spinors to "
                '"interleaved" (up, down, up, ...) or "blocks" (all up, then all down)'
            )
        return ways["interleaved" if first < second else "blocks"]


def hermitian(shifts: Array, matrices: Array) -> Wannier:
    places = {tuple(shift): index for index, shift in enumerate(shifts.tolist())}
    for shift, index in places.items():
        other = places.get(tuple(-x for x in shift))
        opposite = 0 if other is None else matrices[other].conj().T
        if np.abs(matrices[index] - opposite).max() > ROUNDING:
            raise InputError(f"is not Hermitian: the elements of R = {shift} and -R differ")
    return Wannier(shifts, matrices)


def wannier_terms(vectors: Array, matrices: Array, naxis: int) -> tuple[Array, list[Bond]]:
    """The levels and hoppings of <m, 0|H|n, R> over all R. Beyond `naxis` axes, k is 0."""
    width = matrices.shape[1]
    # Each bond is there from both its ends, a level too, so half of each is a bond given once.
    at, a, b = np.nonzero(matrices)
    shifts, halves = map(tuple, vectors[at, :naxis].tolist()), matrices[at, a, b].conj() / 2
    bonds = list(zip(a.tolist(), b.tolist(), shifts, halves.tolist(), strict=True))
    onsite, merged = np.zeros(width), dict[tuple[int, int, tuple[int, ...]], complex]()
    for first, second, shift, value in bonds:
        if first == second and not any(shift):
            onsite[first] += 2 * value.real
        else:
            key = either_way(first, second, shift)
            merged[key] = merged.get(key, 0.0) + (
                value if key == (first, second, shift) else value.conjugate()
            )
    return onsite, [(*key, value) for key, value in merged.items()]
