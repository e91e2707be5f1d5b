"""An interaction energy by its physical parts, from the mean fields of its calculations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.input.calculation import Calculation
from dmet_mpi.local_cc.dispersion import Spaces, dispersion
from dmet_mpi.local_cc.options import TheoryOptions
from dmet_mpi.local_cc.requirements import theory_options
from dmet_mpi.mean_field.base import MeanField
from dmet_mpi.method.base import Ranks
from dmet_mpi.method.result import Record
from dmet_mpi.method.system import build_hamiltonian
from dmet_mpi.parallel.executor import WORLD, task
from dmet_mpi.parallel.worker import Worker
from dmet_mpi.symmetry.point_group import BasisOperation
from dmet_mpi.systems.molecule.frozen_core import with_core
from dmet_mpi.systems.molecule.frozen_monomers import Monomer, frozen_interaction
from dmet_mpi.systems.molecule.hamiltonian import Molecule

Operation = tuple[Array, Array]  # a rotation, and the image of each atom


@dataclass(frozen=True)
class Solved:
    calculation: Calculation
    mean_field: MeanField
    operation: Operation | None = None  # that takes it to the monomer which it stands for


def decomposition(
    whole: Solved, monomers: Sequence[Solved], nuclei: float, result: Record, ranks: Ranks
) -> dict[str, float]:
    """Parts that add up to the interaction energy of the `result`. `nuclei` is the energy of the
    monomers that have no electrons."""
    system, settings = build_hamiltonian(whole.calculation), whole.calculation.settings
    marks = [np.isin(system.orbital_sites, atoms) for atoms in settings.system.monomers]  # type: ignore[union-attr]
    spaces = [Spaces.of(whole.mean_field, s, marks) for s in range(len(whole.mean_field.density))]
    frozen = _coupled(list(map(_frozen, monomers)), system.nelec[0] - system.nelec[1])
    content = with_core(system), frozen, spaces, theory_options(settings)
    tasks = dict.fromkeys(range(ranks.executor.size), task(_parts, None))
    electrostatics, exchange, pairs = ranks.executor.call(
        tasks | {0: task(_parts, content)}, group=WORLD
    )[0]
    sums = result["interaction"]["parts"]
    parts = {"electrostatics": electrostatics - nuclei, "exchange": exchange}
    parts |= {"polarisation": sums["mean_field"] - sum(parts.values()), "dispersion": pairs}
    parts |= {name: sums[name] for name in {"basis_correction"} & sums.keys()}
    return parts | {"other_correlation": result["interaction_energy"] - sum(parts.values())}


def _coupled(monomers: list[Monomer], spin: int) -> list[Monomer]:
    """With the spins of some reversed, if that brings their sum nearer to that of the whole."""
    spins = [each.occupied[0].shape[1] - each.occupied[1].shape[1] for each in monomers]
    for k in np.argsort(np.abs(spins))[::-1]:
        if abs(sum(spins) - 2 * spins[k] - spin) < abs(sum(spins) - spin):
            spins[k] *= -1
            monomers[k] = replace(monomers[k], occupied=monomers[k].occupied[::-1])
    return monomers


def _frozen(monomer: Solved) -> Monomer:
    own, mean_field = with_core(build_hamiltonian(monomer.calculation)), monomer.mean_field
    densities, occupied = mean_field.basis_density(mean_field.density), []
    root, inverse = own.overlap.root, own.overlap.inverse_root
    turn = BasisOperation(own.mol)(*monomer.operation) if monomer.operation else np.eye(own.norb)
    for density in densities:
        filling, natural = np.linalg.eigh(root @ density @ root)
        occupied.append(turn @ inverse @ natural[:, filling > 0.5])
    one_body = own.constant + np.vdot(own.hcore, densities[0] + densities[-1])
    return Monomer((occupied[0], occupied[-1]), float(one_body))


def _parts(
    worker: Worker, content: tuple[Molecule, list[Monomer], list[Spaces], TheoryOptions] | None
) -> tuple[float, float, float]:
    """The root is given the `content`."""
    worker.close()  # the last calculation's integrals make room
    team, progress = worker.world, worker.executor.progress
    content = team.shared(content, 0)
    assert content is not None
    molecule, monomers, spaces, options = content

    def work() -> tuple[float, float, float]:
        bases = molecule.mol, molecule.correlation_two_body.auxiliary
        has_pairs = options.theory != "hf"
        pairs = dispersion(bases, spaces, options, team, progress) if has_pairs else 0.0
        return *frozen_interaction(molecule, monomers, team, progress), pairs

    return worker.together(work)
