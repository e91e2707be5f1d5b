"""The Chern number and the Z2 index of a correlated insulator in two dimensions.

They are those of the filled bands of f(k) + Sigma(0) (Wang and Zhang, PRX 2, 031008). The Berry
flux through a mesh's plaquettes sums to a whole number (Fukui, Hatsugai and Suzuki, JPSJ 74, 1674).
"""

from itertools import combinations

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.numerics.tensors import adjoint
from dmet_mpi.properties.spectra.bloch import Bloch
from dmet_mpi.properties.spectra.channels import Channels

MESH = 48  # points along an axis of the unit cell's zone; a multiple of 6 holds its corners
TOUCHING = 1e-5  # over the hopping: a level so near the Fermi level closes the gap
REVERSIBLE = 2e-3  # over the hopping: how far the solves' noise may break time reversal


def indices(
    channels: Channels, vectors: Array, is_generalized: bool
) -> tuple[int | None, int | None]:
    """Both are None without a gap, and the second is None if time reversal is broken."""
    if not channels.gap:
        return None, None
    cell = _primitive(Bloch(channels.propagators[0]))
    steps = [6 * max(round(MESH / 6 / np.abs(vector).sum()), 1) for vector in cell]
    points = np.moveaxis(np.indices(steps), 0, -1) / steps @ np.linalg.pinv(cell).T
    matrices = [Bloch(x).blocks(points) + x.sigma(np.zeros(1))[0] for x in channels.propagators]
    matrix = matrices[0]
    if not is_generalized:
        matrix = np.kron(matrices[0], np.diag([1, 0])) + np.kron(matrices[-1], np.diag([0, 1]))
    levels, orbitals = np.linalg.eigh(matrix)
    counts = np.count_nonzero(levels < 0, axis=-1)
    if np.ptp(counts) or np.abs(levels).min() < TOUCHING * channels.propagators[0].unit:
        return None, None
    filled = orbitals[..., : counts.flat[0]]
    links = [adjoint(filled) @ np.roll(filled, -1, axis) for axis in (0, 1)]
    first, second = (np.linalg.slogdet(each)[0] for each in links)
    flux = np.angle(first * np.roll(second, -1, 0) / np.roll(first, -1, 1) / second)
    minors = (
        np.linalg.det((cell @ vectors)[:, pair])
        for pair in combinations(range(vectors.shape[1]), 2)
    )
    handedness = max(
        minors, key=abs
    )  # as seen from the axis that is most nearly the plane's normal
    chern = round(-np.sign(handedness) * flux.sum() / (2 * np.pi))
    if _breaks_time_reversal(matrix, channels.propagators[0].unit):
        return chern, None
    half = steps[1] // 2
    winding = (
        flux[:, :half].sum() - _wilson_phase(links[0][:, 0]) + _wilson_phase(links[0][:, half])
    )
    return chern, round(winding / (2 * np.pi)) % 2


def _primitive(bloch: Bloch) -> Array:
    """Two vectors (2, naxis) that generate the lattice's translations."""
    shape = np.array(bloch.propagator.torus.shape)
    first, second = np.flatnonzero(shape > 1)
    shifts = np.vstack([bloch.shifts, np.diag(shape)])
    along = shifts[(shifts[:, second] == 0) & (shifts[:, first] > 0)]
    across = shifts[shifts[:, second] > 0]
    order = np.lexsort((across[:, first], across[:, second]))
    return np.array([along[along[:, first].argmin()], across[order[0]]])


def _breaks_time_reversal(matrix: Array, unit: float) -> bool:
    flip = np.kron(np.eye(matrix.shape[-1] // 2), [[0, 1], [-1, 0]])
    opposite = np.roll(matrix[::-1, ::-1], 1, (0, 1))
    return bool(np.abs(flip @ opposite.conj() @ flip.T - matrix).max() > REVERSIBLE * unit)


def _wilson_phase(links: Array) -> float:
    """The sum of the phases of a loop on which time reversal pairs them. The cut of the logarithm
    lies where no pair does, so the sum is fixed up to 4 pi."""
    loop = np.linalg.multi_dot(list(links)) if links.size else np.ones((1, 1))
    phases = np.sort(np.angle(np.linalg.eigvals(loop)))
    cut = np.argmax(np.diff(phases, append=phases[0] + 2 * np.pi))
    return float(phases.sum() + 2 * np.pi * (cut + 1) * (cut + 1 < len(phases)))
