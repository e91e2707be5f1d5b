"""The same calculations through Vayesta's public interface. Importing this imports Vayesta."""

import time
from typing import Any

import numpy as np
import vayesta
import vayesta.dmet
import vayesta.ewf
import vayesta.lattmod
from pyscf import cc, gto, lib, scf

from benchmarks import solids, theory
from benchmarks.cases import Tables
from dmet_mpi.systems.geometry.bonding import bonded_groups

# `max_elec_err` is relative to the electron count, and its default leaves H36 some 10 mEh off.
# `conv_tol` bounds the potential's change; looser than the default, it still settles the energy.
TOLERANCES = {
    "hubbard": {"max_elec_err": 1e-7, "conv_tol": 1e-4},
    "molecule": {"max_elec_err": 1e-7, "conv_tol": 1e-5},
}


def run(tables: Tables, tuned: bool) -> dict[str, Any]:
    """Self-consistent DMET with a frozen Fock matrix, from the mean field on."""
    tolerances = TOLERANCES[tables["system"]["kind"]]
    options = tolerances | {
        "solver": tables["solver"]["method"].upper(),
        "charge_consistent": False,
        "maxiter": tables.get("dmet", {}).get("max_iterations", 50),
    }
    on_lattice = tables["system"]["kind"] == "hubbard"
    dmet = (_lattice if on_lattice else _chain)(tables, tuned, options)
    dmet.kernel()
    return {
        "energy": float(dmet.e_tot) / (dmet.nao if on_lattice else 1),
        "converged": bool(dmet.converged),
        "n_iterations": dmet.iteration,
        "version": vayesta.__version__,
        "tolerances": tolerances,
    }


def fitted_ewf(tables: Tables, threshold: float) -> dict[str, Any]:
    """With the integrals of `dmet.theory`, and its default, projected energy."""
    mf = theory.mean_field(tables)
    embedding = vayesta.ewf.EWF(
        mf, bath_options={"threshold": threshold}, solver_options={"solve_lambda": False}
    )
    labels = bonded_groups(mf.mol.atom_charges(), mf.mol.atom_coords())
    with embedding.iao_fragmentation() as fragments:
        for label in np.unique(labels):
            fragments.add_atomic_fragment(np.flatnonzero(labels == label).tolist())
    embedding.kernel()
    return {"ccsd": float(embedding.e_corr)}


def crystal_ewf(tables: Tables, threshold: float) -> dict[str, Any]:
    """On the atoms' Lowdin orbitals, as it finds no IAOs for diamond, and with the energy of the
    density matrices."""
    mf = solids.mean_field(tables)
    first, options = time.process_time(), {"bath_options": {"threshold": threshold}}
    embedding = vayesta.ewf.EWF(mf, energy_functional="dm", **options)
    with embedding.sao_fragmentation() as fragments:
        fragments.add_all_atomic_fragments()
    embedding.kernel()
    seconds = {"before": first, "after": time.process_time() - first}
    return seconds | {"correlation": float(embedding.e_tot - mf.e_tot)}


def _lattice(tables: Tables, tuned: bool, options: dict[str, Any]) -> Any:
    system, tile = tables["system"], tuple(tables["fragments"]["shape"])
    model = vayesta.lattmod.Hubbard2D(
        system["shape"], system["electrons"], hubbard_u=system["U"], boundary="PBC", tiles=tile
    )
    mean_field = vayesta.lattmod.LatticeUHF(model)
    x, y, _ = (model.atom_coords() * lib.param.BOHR).round().T
    up = (x + y) % 2
    mean_field.kernel(np.array([np.diag(up), np.diag(1 - up)]))
    dmet = vayesta.dmet.UDMET(mean_field, **options)
    size = tile[0] * tile[1]
    tuned = tuned and tile[0] % 2 == tile[1] % 2 == 0  # other tiles differ in a Néel state
    if tuned:
        dmet.symmetry.set_translations(
            [n // m for n, m in zip(system["shape"], tile, strict=True)] + [1]
        )
    with dmet.site_fragmentation() as fragments:
        for first in range(0, size if tuned else model.nsite, size):
            fragments.add_atomic_fragment(list(range(first, first + size)))
    return dmet


def _chain(tables: Tables, tuned: bool, options: dict[str, Any]) -> Any:
    if tuned:
        cc.ccsd.CCSDBase.async_io = lib.misc.ASYNC_IO = False
    molecule = gto.M(atom=tables["system"]["atoms"], basis=tables["system"]["basis"], verbose=0)
    dmet = (CachedDMET if tuned else vayesta.dmet.RDMET)(scf.RHF(molecule).run(), **options)
    size, n = tables["fragments"]["atoms_per_fragment"], molecule.natm
    groups = [list(range(first, first + size)) for first in range(0, n, size)]
    mirrored = len(groups) // 2 if tuned else 0
    with dmet.sao_fragmentation() as fragments:
        if mirrored:
            with fragments.mirror_symmetry(axis=(0, 0, 1), center=(0, 0, (n - 1) / 2)):
                for group in groups[:mirrored]:
                    fragments.add_atomic_fragment(group)
        for group in groups[mirrored : len(groups) - mirrored]:
            fragments.add_atomic_fragment(group)
    return dmet


class CachedDMET(vayesta.dmet.RDMET):
    """Solves once for each chemical potential of an iteration; the search asks for some twice."""

    hl_rdms: Any

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.known: dict[tuple[int, float], tuple[float, Any, list[Any]]] = {}

    def calc_electron_number_defect(
        self, mu: float, electrons: float, fragments: list[Any], *rest: Any
    ) -> float:
        key = self.iteration, mu
        if key not in self.known:
            error = super().calc_electron_number_defect(mu, electrons, fragments, *rest)
            self.known[key] = error, self.hl_rdms, [each.results for each in fragments]
        error, self.hl_rdms, results = self.known[key]
        for fragment, result in zip(fragments, results, strict=True):
            fragment.results = result
        return error
