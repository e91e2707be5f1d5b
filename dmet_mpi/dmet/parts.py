"""From the settings to the bath, the update and the stopping rule.

A new bath or update gets its line in a table here, and its name in the schema.
"""

from collections.abc import Callable
from dataclasses import fields
from functools import partial

from dmet_mpi.dmet.baths.base import Bath
from dmet_mpi.dmet.baths.mp2 import Mp2Bath
from dmet_mpi.dmet.baths.schmidt import SchmidtBath
from dmet_mpi.dmet.energies.cumulant import Cumulant
from dmet_mpi.dmet.energies.democratic import Democratic
from dmet_mpi.dmet.impurities import ImpurityOptions, MemoryCheck
from dmet_mpi.dmet.stopping import StoppingRule
from dmet_mpi.dmet.updates.base import OneShot, Update
from dmet_mpi.dmet.updates.block_fit import BlockFit, BlockFitOptions
from dmet_mpi.dmet.updates.impurity_fit import ImpurityFit, ImpurityFitOptions
from dmet_mpi.dmet.updates.projected import Projected
from dmet_mpi.dmet.updates.settling import Settling
from dmet_mpi.dmet.updates.valence import ValenceOnly
from dmet_mpi.embedding.fragmentation import Fragmentation
from dmet_mpi.embedding.impurity import InteractingBath, NonInteractingBath
from dmet_mpi.fitting.gradient import Hyperparameters
from dmet_mpi.fitting.methods import METHODS, FitOptions
from dmet_mpi.input.settings.schema import BathSettings, Settings
from dmet_mpi.method.system import spin_space
from dmet_mpi.solvers import SolverOptions

UpdateFactory = Callable[[Fragmentation], Update]
Maker = Callable[[Fragmentation, Settings], Update]


def _block_fit(fragmentation: Fragmentation, settings: Settings) -> Update:
    fit, dmet = settings.fit, settings.dmet
    if fit.region == "impurity":
        return _impurity_fit(fragmentation, settings)
    hyper = Hyperparameters(
        **{each.name: getattr(fit, each.name) for each in fields(Hyperparameters)}
    )
    method = FitOptions(fit.method, fit.tolerance, hyper, fit.branch == "paper")
    options = BlockFitOptions(
        method, dmet.acceleration == "diis", dmet.update_fock, dmet.anchor_after
    )
    update = partial(BlockFit, options=options, rule=stopping_rule(settings))
    if fit.valence and fragmentation.hamiltonian.valence is not None:
        return ValenceOnly(fragmentation, update)
    return update(fragmentation)


def _impurity_fit(fragmentation: Fragmentation, settings: Settings) -> Update:
    diis, is_singlet = settings.dmet.acceleration == "diis", settings.mean_field.method == "rhf"
    beta, update_fock = settings.fit.smearing_beta, settings.dmet.update_fock
    keys = ImpurityFitOptions(beta, diis, update_fock, is_singlet, bool(settings.fit.triplet_pairs))
    return ImpurityFit(fragmentation, keys, stopping_rule(settings))


BATHS: dict[str, Callable[[BathSettings], Bath]] = {
    "dmet": lambda table: SchmidtBath(bool(table.fill)),
    "mp2": lambda table: Mp2Bath(bool(table.fill), table.threshold),
}
UPDATES: dict[str, Maker] = {
    **dict.fromkeys(METHODS, _block_fit),
    "projected": lambda fragmentation, settings: Projected(
        fragmentation, settings.dmet.acceleration == "diis", stopping_rule(settings)
    ),
    "none": lambda fragmentation, settings: OneShot(fragmentation),
}


def build_bath(settings: Settings) -> Bath:
    return BATHS[settings.bath.method](settings.bath)


def build_update(settings: Settings) -> UpdateFactory:
    first = _settling if other_fits(settings) else UPDATES[settings.fit.method]
    return partial(first, settings=settings)  # type: ignore[call-arg]


def other_fits(settings: Settings) -> dict[str, Maker]:
    """Those that can take over from the input's, by the key that would ask for each."""
    fit, fits = settings.fit, dict[str, Maker]()
    if fit.fallback and fit.method in METHODS:
        if fit.region == "fragment":
            fits['fit.region = "impurity"'] = _impurity_fit
        if not settings.mean_field.pairing:
            fits['fit.method = "projected"'] = UPDATES["projected"]
    return fits


def _settling(fragmentation: Fragmentation, settings: Settings) -> Update:
    makers = {"": UPDATES[settings.fit.method]} | other_fits(settings)
    fits = {key: make(fragmentation, settings) for key, make in makers.items()}
    return Settling(fits, stopping_rule(settings))


def impurity_options(
    settings: Settings, bath: Bath, solver: SolverOptions, require_memory: MemoryCheck
) -> ImpurityOptions:
    table, dmet = settings.solver, settings.dmet
    builder = InteractingBath if settings.bath.interacting else NonInteractingBath
    return ImpurityOptions(
        bath=bath,
        builder=builder(is_paired=spin_space(settings).is_paired),
        functionals=(Democratic(), Cumulant()),
        energy=str(dmet.energy),
        solver=solver,
        tolerance=table.tolerance,
        electron_tolerance=table.electron_tolerance,
        warm_start=table.warm_start,
        chemical_potential=dmet.chemical_potential,
        error_estimate=bool(dmet.error_estimate),
        checkpoint_interval=dmet.checkpoint_interval,
        require_memory=require_memory,
    )


def stopping_rule(settings: Settings) -> StoppingRule:
    dmet, solver = settings.dmet, settings.solver
    changes = dmet.energy_tolerance, dmet.density_tolerance
    solves = solver.tolerance, solver.electron_tolerance
    return StoppingRule(
        dmet.max_iterations,
        *changes,
        *solves,
        dmet.patience or 0,
        tests_stability=bool(dmet.stability),
        fits_impurity=settings.fit.region == "impurity",
        other_fits=len(other_fits(settings)),
    )
