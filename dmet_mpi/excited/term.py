"""[excited] as a term, which adds no energy to that of the ground state."""

import weakref
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.excited.solve import MORE, Found, Wanted, solve_states
from dmet_mpi.local_cc.cost import LEAST_VIRTUAL
from dmet_mpi.local_cc.pairs import Pairs
from dmet_mpi.local_cc.reference import Reference
from dmet_mpi.local_cc.requirements import LocalRequirements
from dmet_mpi.local_cc.tasks import EXCITED
from dmet_mpi.local_cc.term import EnergyTerm
from dmet_mpi.local_cc.whole import on_whole, require_room_for_whole
from dmet_mpi.method.result import Record
from dmet_mpi.report.log import Log
from dmet_mpi.report.text import count, entry

# The bar, from the cases of docs/properties.md: a share of what CIS(D) adds, and multiples of the
# threshold and of the solver's tolerance.
OF_OUTSIDE, OF_THRESHOLD, OF_TOLERANCE = 0.5, 1.0, 1.0
MOSTLY_SINGLES = 0.8  # of a state's norm; below it, EOM-CCSD errs by 0.5 eV and more
DEBYE = 2.541746473  # in the atomic unit of a dipole
USUAL_VIRTUAL = 120  # orbitals of the cluster, which limit the ranks that can share it


@dataclass(frozen=True)
class States:
    roots: int = 0  # that were asked for, with 2S =
    spin: int = 0
    tolerance: float = 0.0
    energies: Array | None = None
    outside: Array | None = None  # see `Found`
    singles_shares: Array | None = None
    strengths: Array | None = None
    counts: Array | None = None


class ExcitedTerm(EnergyTerm[States]):
    name, state_type, initial = "excited", States, States()

    def __init__(self, needs: LocalRequirements) -> None:
        table, (alpha, beta) = needs.settings.excited, needs.hamiltonian.nelec
        assert table is not None
        self.needs = weakref.proxy(needs)  # it holds this term, and a cycle would keep integrals
        self.roots, self.spin = table.roots, abs(alpha - beta) if table.spin is None else table.spin
        self.is_triplet, norb = self.spin != abs(alpha - beta), needs.hamiltonian.norb
        most = sum(n * (norb - n) for n in (alpha, beta)[: len(needs.setup.spins)])
        if self.roots > most:
            raise InputError(
                f"excited.roots: this basis has only {count(most, 'single excitation')}"
            )

    def require_room(self) -> None:
        require_room_for_whole(self.needs, "excited", self._cheap_bytes)

    @property
    def _cheap_bytes(self) -> float:
        """What CIS(D) keeps of each state."""
        size, naux = self.needs.whole, self.needs.hamiltonian.correlation_two_body.n_auxiliary
        row = self.needs.options.dtype.itemsize * size.nspin * naux
        return row * size.occupied * size.virtual * (self.roots + MORE * size.nspin)

    def lines(self) -> list[str]:
        return [
            entry("Excited states", f"the lowest {self.roots} with 2S = {self.spin}, by EOM-CCSD")
        ]

    def first_state(self, reference: Reference, pairs: Pairs, guide: None) -> States:
        return States()

    def is_current(self, state: States) -> bool:
        is_same = (state.roots, state.spin) == (self.roots, self.spin)
        return is_same and state.tolerance <= self.needs.options.tolerance

    def solved(self, reference: Reference, state: States, log: Log) -> States:
        if self.is_current(state):
            return state
        options = replace(reference.options, theory="ccsd", has_density=True)
        room = require_room_for_whole(self.needs, "excited", self._cheap_bytes)
        work = partial(solve_states, wanted=Wanted(self.roots, self.is_triplet, options, room))
        ranks = int(min(self.needs.whole.virtual, USUAL_VIRTUAL) / LEAST_VIRTUAL) or 1
        found = on_whole(reference, EXCITED, ranks, work)
        values = found.energies, found.outside, found.singles_shares, _strengths(reference, found)
        return States(self.roots, self.spin, options.tolerance, *values, found.cluster.counts)

    def added_to(self, summary: Record, state: States) -> Record:
        options, own = self.needs.options, {k: np.asarray(x) for k, x in vars(state).items()}
        floor = OF_THRESHOLD * options.threshold + OF_TOLERANCE * state.tolerance
        record = {
            "spin": state.spin,
            "error_estimates": np.hypot(OF_OUTSIDE * own["outside"], floor).tolist(),
            "oscillator_strengths": own["strengths"].tolist(),
            "singles_shares": own["singles_shares"].tolist(),
            "outside_cluster": own["outside"].tolist(),
            "cluster": own["counts"].tolist(),
        }
        warnings = [
            f"excited state {root} is only {share:.0%} a single excitation, so EOM-CCSD puts it "
            "too high; compare with an [active] region"
            for root, share in enumerate(own["singles_shares"], 1)
            if share < MOSTLY_SINGLES
        ]
        warnings += [
            "an excited state lies below the ground state, so the mean field is not the lowest; "
            'try another system.spin, or mean_field.method = "uhf"'
        ] * bool(own["energies"][0] < -floor)
        warnings += ["under UHF the excited states are singlets, triplets or mixtures of both"] * (
            len(own["counts"]) > 1 and not state.spin
        )
        keys = {"excitation_energies": own["energies"].tolist(), "excited": record}
        return summary | keys | {"warnings": summary["warnings"] + warnings}


def _strengths(reference: Reference, found: Found) -> Array:
    """f = (2/3) omega <0|r|k> . <k|r|0>."""
    if found.transitions is None:
        return np.zeros(len(found.energies))
    mean_field, observables = (
        reference.low_level.mean_field,
        reference.low_level.hamiltonian.observables,
    )
    both = zip(reference.canonical.orbitals(), found.cluster.turns(), strict=True)
    turns, nuclei = [c @ x for c, x in both], observables.dipole(mean_field, 0 * mean_field.density)

    def moment(density: list[Array]) -> Array:
        local = np.array([c @ x @ c.T for c, x in zip(turns, density, strict=True)])
        return (np.array(observables.dipole(mean_field, local)) - nuclei) / DEBYE

    return 2 / 3 * found.energies * [moment(x) @ moment(y) for x, y in found.transitions]
