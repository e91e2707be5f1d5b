"""The keys of the results that follow from the self-energy; docs/spectra.md describes them."""

from itertools import pairwise
from typing import Any

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.embedding.electronic_state import ElectronicState
from dmet_mpi.numerics.dense import shared
from dmet_mpi.numerics.team import Team
from dmet_mpi.properties.spectra.bloch import Bloch
from dmet_mpi.properties.spectra.channels import Channels, channels_of
from dmet_mpi.properties.spectra.propagator import Propagator
from dmet_mpi.properties.spectra.topology import indices
from dmet_mpi.systems.lattice.hamiltonian import Lattice
from dmet_mpi.systems.zone import tour

BROADENING = 0.1  # over the hopping
MOST_FREQUENCIES, ON_PATH, ON_SURFACE = 8000, 200, 96  # points; the last along each axis
BEYOND = 1e-3  # the share of Sigma's weight that may lie outside the default range, on each side


def of_propagators(state: ElectronicState) -> dict[str, Any]:
    """Those among the observables."""
    gap, chern, z2, whole = None, None, None, state.fragmentation.hamiltonian
    if state.self_energy and isinstance(whole, Lattice):
        channels = channels_of(state)
        gap = channels.gap if state.spectra else None
        if whole.model.may_be_topological and len(state.self_energy.parts[0].orbitals) < whole.norb:
            is_generalized = state.fragmentation.spins.is_generalized
            chern, z2 = indices(channels, whole.model.cell.vectors, is_generalized)
    return {"quasiparticle_gap": gap, "chern_number": chern, "z2": z2}


def spectra(state: ElectronicState) -> dict[str, Any] | None:
    whole, table = state.fragmentation.hamiltonian, state.spectra
    if not (table and state.self_energy and isinstance(whole, Lattice)):
        return None
    channels, model = channels_of(state), whole.model
    width = table.broadening or BROADENING * model.hopping_unit
    low, high = table.range or _range(channels, width)
    energies = np.linspace(low, high, min(round(2 * (high - low) / width), MOST_FREQUENCIES) + 1)
    own = channels.propagators[: 1 if model.pairing and model.pairing.is_singlet else None]
    names, corners, ends = tour(model.torus.shape, model.cell.vectors, table.path)
    points, distances = _path(Bloch(own[0]), corners, ends)
    z, at_fermi_level = energies + 1j * width, np.array([1j * width])
    operations = 100.0 * len(z) * (len(own[0].blocks) + len(points)) * own[0].size ** 3
    along, local = shared(operations, _curves, own, points, z)
    sigma = np.array([_local_sigma(each, np.r_[at_fermi_level, z]) for each in own])
    local, sigma = (_by_spin(each, model.torus.width) for each in (local, sigma))
    return {
        "gap": channels.gap,
        "broadening": width,
        "energies": _listed(energies),
        "k": _listed(points),
        "distance": _listed(distances),
        "labels": [[name, float(end)] for name, end in zip(names, ends, strict=True)],
        "spectral_function": _listed(along),
        "density_of_states": _listed(local.mean(axis=(0, 1))),
        "orbital_density_of_states": _listed(local),
        "fermi_surface": _fermi_surface(own, at_fermi_level),
        "self_energy": {
            "real": _listed(sigma[..., 1:].real),
            "imaginary": _listed(sigma[..., 1:].imag),
        },
        "quasiparticle_weight": _listed(1 / (1 - sigma[..., 0].imag / width)),
    }


def _range(channels: Channels, width: float) -> tuple[float, float]:
    """It holds the bands of f + Sigma, with all but the faintest of Sigma's poles."""
    ends = []
    for own in channels.propagators:
        bands = np.linalg.eigvalsh(own.blocks + own.sigma(np.array([1e9j * own.unit]))[0])
        levels = np.concatenate([each.levels for each in own.parts])
        residues = (
            np.concatenate([np.sum(abs(x.couplings) ** 2, axis=0) for x in own.parts]) / own.size
        )
        # About the weight that each pole takes from the bands.
        weights = (residues / (residues.sum() + (levels - bands.mean()) ** 2 + 1e-300))[
            np.argsort(levels)
        ]
        is_within = (weights.cumsum() > BEYOND) & (weights[::-1].cumsum()[::-1] > BEYOND)
        reach = np.sqrt(residues.sum())
        ends += [bands.min() - reach, bands.max() + reach, *np.sort(levels)[is_within]]
    return tuple(
        width * np.array([np.floor(min(ends) / width) - 20, np.ceil(max(ends) / width) + 20])
    )


def _path(bloch: Bloch, corners: Array, ends: Array) -> tuple[Array, Array]:
    """Where only the mesh can be had, each of its points comes once, at the middle of its run."""
    legs = [
        np.linspace(a, b, round(ON_PATH * (b - a) / (ends[-1] or 1)) + 2) for a, b in pairwise(ends)
    ]
    distances = np.unique(np.concatenate(legs))
    points = bloch.possible(np.column_stack([np.interp(distances, ends, x) for x in corners.T]))
    runs = np.split(range(len(points)), np.flatnonzero(np.diff(points, axis=0).any(axis=1)) + 1)
    places = np.array([distances[run].mean() for run in runs])
    places[[0, -1]] = ends[[0, -1]]
    return points[[run[0] for run in runs]], places


def _electrons(own: Propagator) -> slice:
    return slice(None, None, 2 if own.is_paired else 1)


def _curves(team: Team, channels: list[Propagator], points: Array, z: Array) -> tuple[Array, Array]:
    """A(k, w), and the density of states (channel, orbital, w). The members share the w."""
    mine = z[team.share(len(z))]
    along = np.mean([Bloch(x).unfolded(points, mine, _electrons(x)) for x in channels], axis=0)
    local = np.hstack([_of_unit_cell(x, x.local(mine)).T for x in channels])
    along, local = (team.gather(-each.imag / np.pi, 0).T for each in (along.T, local))
    return along, local.reshape(len(channels), -1, local.shape[1]) if local.size else local


def _of_unit_cell(own: Propagator, diagonal: Array) -> Array:
    """The mean (orbital, frequency) of each of its orbitals, from a diagonal (frequency, ncell)."""
    kinds = np.eye(own.torus.width)[own.cells.cell % own.torus.width][:, _electrons(own)]
    return (diagonal @ kinds / kinds.sum(axis=0)).T


def _local_sigma(own: Propagator, z: Array) -> Array:
    """Its diagonal, less its value at infinite frequency, which is the mean field."""
    diagonal = np.zeros((len(z), own.size), complex)
    for each in own.parts:
        weights = np.abs(each.couplings.T) ** 2
        diagonal[:, own.cells.column[each.orbitals]] = 1 / (z[:, None] - each.levels) @ weights
    return _of_unit_cell(own, diagonal)


def _by_spin(by_channel: Array, width: int) -> Array:
    """(2, orbital, frequency), also where one channel stands for both spins or holds both."""
    if by_channel.shape[1] == width:
        return by_channel[[0, -1]]
    return by_channel.reshape(width, 2, -1).swapaxes(0, 1)


def _fermi_surface(channels: list[Propagator], z: Array) -> dict[str, Any] | None:
    """A(k, 0) in the plane of the first two axes that are longer than one cell."""
    bloch, shape = Bloch(channels[0]), np.array(channels[0].torus.shape)
    if len(plane := np.flatnonzero(shape > 1)[:2]) < 2:
        return None
    line = np.outer(np.linspace(-0.5, 0.5, ON_SURFACE + 1), np.ones(len(shape)))
    first, second = (np.unique(bloch.possible(line)[:, axis]) for axis in plane)
    points = np.zeros((len(first), len(second), len(shape)))
    points[..., plane[0]], points[..., plane[1]] = first[:, None], second
    found = [
        [each.unfolded(row, z, _electrons(each.propagator))[:, 0] for row in bloch.possible(points)]
        for each in map(Bloch, channels)
    ]
    weights = -np.mean(found, axis=0).imag / np.pi
    return {
        "axes": plane.tolist(),
        "k": [_listed(first), _listed(second)],
        "weights": _listed(weights),
    }


def _listed(values: Array) -> list[Any]:
    """With seven digits of the largest, which keeps the results' file small."""
    digits = 7 - int(np.ceil(np.log10(np.abs(values).max(initial=0) or 1.0)))
    return (np.round(values, digits) + 0.0).tolist()
