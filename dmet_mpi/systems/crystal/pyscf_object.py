"""A user's KRHF or KUHF object as a crystal, with its solution as the start."""

from dataclasses import replace
from typing import Any

import numpy as np

from dmet_mpi.errors import InputError, MeanFieldError
from dmet_mpi.integrals.periodic.cell import CrystalSystem
from dmet_mpi.symmetry.shift_groups import flat_indices
from dmet_mpi.systems.crystal.hamiltonian import Crystal
from dmet_mpi.systems.molecule.hamiltonian import atom_sites


def crystal_of(mf: Any, localization: str, cores: tuple[int, ...]) -> Crystal:
    from pyscf.pbc import df, scf
    from pyscf.scf.hf import KohnShamDFT

    cell, is_k_point = mf.cell, isinstance(mf, scf.khf.KRHF | scf.kuhf.KUHF)
    faults = {
        "it is not a KRHF or KUHF object": not is_k_point
        or isinstance(mf, scf.krohf.KROHF | KohnShamDFT),
        "its density fitting is not GDF; call density_fit()": type(mf.with_df) is not df.GDF,
        f"its cell has dimension {cell.dimension}; put it in a box": cell.dimension != 3,
        "its k-points are reduced by symmetry": is_k_point and not isinstance(mf.kpts, np.ndarray),
        "its exxdiv is neither 'ewald' nor None": mf.exxdiv not in ("ewald", None),
        "it has Cartesian functions, an ECP or a charge": cell.cart or cell._ecp or cell.charge,
        'its local orbitals can be "lowdin" or "iao"': localization == "meta-lowdin",
    }
    for cause in (cause for cause, applies in faults.items() if applies):
        raise InputError(f"from_pyscf cannot embed this periodic object: {cause}")
    if mf.mo_coeff is None or not mf.converged:
        raise MeanFieldError("the PySCF mean field has not been run, or is not converged")
    kmesh, order = _mesh(cell.get_scaled_kpts(mf.kpts))
    total = np.asarray(mf.make_rdm1())
    density = (total[None] / 2 if total.ndim == 3 else total)[:, order].astype(complex)
    counts = np.reshape([np.sum(each) for each in np.reshape(mf.mo_occ, (len(density), -1))], -1)
    alpha, beta = (round(n * len(density) / 2) for n in counts[[0, -1]])
    labels = tuple(cell.atom_symbol(atom) for atom in range(cell.natm))

    def by_label(table: dict[str, Any]) -> dict[str, Any]:
        found = {
            label: table.get(label, table.get(cell.atom_pure_symbol(k)))
            for k, label in enumerate(labels)
        }
        return {label: value for label, value in found.items() if value}

    # An object that read its tensors from a file has no auxiliary cell.
    auxiliary = mf.with_df.auxcell or df.df.make_auxcell(cell, mf.with_df.auxbasis)
    system = CrystalSystem(
        cell.lattice_vectors(),
        labels,
        cell.atom_coords(),
        by_label(cell._basis),
        by_label(cell._pseudo),
        by_label(auxiliary._basis),
        kmesh,
        (alpha, beta),
        mf.exxdiv == "ewald",
        localization,
        cores,
        precision=cell.precision,
    )
    crystal = Crystal(system)
    crystal.given = (mf.with_df, mf.kpts[order]), density, float(mf.e_tot)
    return crystal


def with_atoms_moved(crystal: Crystal, shifts: np.ndarray) -> Crystal:
    """The same solution, with each atom at another of its images. Its Bloch sums then have other
    phases, so the object's tensors are not used."""
    system, basis = crystal.system, crystal.basis
    moved = Crystal(replace(system, coordinates=system.coordinates + shifts @ system.vectors))
    assert crystal.given is not None
    phases = np.exp(1j * basis.kpts @ (shifts @ system.vectors)[atom_sites(basis.cell)[0]].T)
    moved.given = (
        None,
        phases[:, :, None] * crystal.given[1] * phases[:, None].conj(),
        crystal.given[2],
    )
    return moved


def _mesh(scaled: np.ndarray) -> tuple[tuple[int, ...], np.ndarray]:
    """Its shape, and which of the object's k-points each of its own is."""
    shape = tuple(len(np.unique((axis + 1e-7) % 1 // 1e-5)) for axis in scaled.T)
    points = scaled * shape
    places = flat_indices(points.round().astype(int), shape)
    if np.abs(points - points.round()).max() > 1e-6 or not len(set(places)) == len(
        places
    ) == np.prod(shape):
        raise InputError(
            "from_pyscf cannot embed this periodic object: its k-points are not a whole "
            "Gamma-centred mesh, as cell.make_kpts gives"
        )
    return shape, np.argsort(places)
