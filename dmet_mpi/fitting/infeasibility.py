"""Properties of the blocks that rule out a match, and the nearest blocks that an ensemble has."""

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.fitting.problem import Problem
from dmet_mpi.numerics.tensors import adjoint

MARGIN = 1e-9  # from 0 and 1, where the convex stage's potential would diverge


def infeasibility(problem: Problem, tolerance: float) -> str | None:
    """Why no projector can have these blocks, if one of the known reasons holds."""
    spectra = [np.linalg.eigvalsh(block) for block in problem.blocks.split(problem.target)]
    n_occupied = problem.n_occupied
    n_empty = problem.blocks.n * problem.n_cells - n_occupied
    trace = problem.target @ problem.blocks.identity * problem.n_cells
    if abs(trace - n_occupied) > tolerance * (n_occupied + n_empty):
        return f"the blocks hold {trace:.8g} electrons, and the projector {n_occupied}"
    for index, spectrum in enumerate(spectra):
        worst = spectrum[np.argmax(np.abs(spectrum - 0.5))]
        if not -tolerance <= worst <= 1 + tolerance:
            return f"the block of fragment {index} has the eigenvalue {worst:.8g}, outside [0, 1]"
    for index, spectrum in enumerate(spectra):
        for count, limit, side, kind in (
            (np.sum(spectrum > tolerance), n_occupied, "above 0", "occupied"),
            (np.sum(spectrum < 1 - tolerance), n_empty, "below 1", "empty"),
        ):
            if count > limit:
                return (
                    f"the block of fragment {index} has {count} eigenvalues {side}, and a "
                    f"projector can give it only as many as it has {kind} orbitals, {limit}"
                )
    if problem.n_cells == 1 and len(spectra) <= 2:
        return _broken_mirror(spectra, tolerance)
    return None


def _broken_mirror(spectra: list[Array], tolerance: float) -> str | None:
    """A projector's two diagonal blocks have the fractional eigenvalues p and 1 - p."""
    fractional = [s[(s > tolerance) & (s < 1 - tolerance)] for s in spectra]
    if len(spectra) == 1:
        return (
            "the block of the only fragment is not itself a projector"
            if len(fractional[0])
            else None
        )
    first, second = fractional[0], 1 - fractional[1][::-1]
    if len(first) == len(second) and np.allclose(first, second, rtol=0, atol=tolerance):
        return None
    return "with two fragments, the eigenvalues of one block must be 1 minus those of the other"


def ensemble_target(problem: Problem) -> Array:
    """The target if an ensemble can have it; else the nearest that keeps just clear of 0 and 1."""
    spectra = [np.linalg.eigh(block) for block in problem.blocks.split(problem.target)]
    values = np.concatenate([values for values, _ in spectra])
    if np.abs(values - 0.5).max() < 0.5 + 1e-14:
        return problem.target
    from scipy.optimize import brentq  # slow to import, and rarely needed

    reach = np.abs(values).max() + 1
    electrons = problem.n_occupied / problem.n_cells
    shift = brentq(
        lambda x: np.clip(values + x, MARGIN, 1 - MARGIN).sum() - electrons,
        -reach,
        reach,
        xtol=1e-16,
    )
    return problem.blocks.join(
        [
            (vectors * np.clip(v + shift, MARGIN, 1 - MARGIN)) @ adjoint(vectors)
            for v, vectors in spectra
        ]
    )


def inert_potential(problem: Problem) -> Array:
    """+1 on the orbitals that the blocks leave wholly empty, and -1 on those they fill wholly.

    Nothing fixes the levels of such orbitals. Left near the Fermi level, they would hide a gap.
    """
    spectra = (np.linalg.eigh(block) for block in problem.blocks.split(problem.target))
    return problem.blocks.join(
        [
            vectors * (1.0 * (v < 1e-12) - (v > 1 - 1e-12)) @ adjoint(vectors)
            for v, vectors in spectra
        ]
    )
