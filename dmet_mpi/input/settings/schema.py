"""The input's tables and keys. docs/input.md describes each."""

from typing import Annotated, Literal, NotRequired, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Discriminator, Field, with_config
from typing_extensions import TypedDict

from dmet_mpi.fitting.gradient import Hyperparameters
from dmet_mpi.input import limits
from dmet_mpi.input.settings.values import (
    MANY,
    ONE,
    ONE_OR_LIST,
    ByElement,
    Charges,
    Choice,
    Count,
    Filling,
    Flag,
    FlagOrCounts,
    FlagOrText,
    Fraction,
    Fractions,
    Groups,
    Growth,
    Index,
    Indices,
    Labels,
    Moment,
    NonNegative,
    Positive,
    Real,
    RealOrSpinMatrix,
    Reals,
    Route,
    ScanValue,
    Shape,
    Shrink,
    Solvent,
    Text,
    Whole,
    as_list,
    is_flag,
)

Boundary = Literal["periodic", "antiperiodic", "open"]
LatticeName = Literal["chain", "square", "cubic", "triangular", "honeycomb", "kagome", "three-band"]
Start = Literal[
    "neel", "ferromagnetic", "paramagnetic", "charge", "stripe", "moments", "spiral", "search"
]
SolverName = Literal["fci", "ccsd", "mp2", "hf", "dmrg"]
FitName = Literal["alm", "alm-gradient", "ls", "cvx", "projected", "none"]

_Boundary = Annotated[Boundary, Choice()]
_Solver = Annotated[SolverName, Choice()]
_Boundaries = Annotated[Annotated[_Boundary, ONE] | Annotated[list[_Boundary], MANY], ONE_OR_LIST]
_Solvers = Annotated[Annotated[_Solver, ONE] | Annotated[list[_Solver], MANY], ONE_OR_LIST]
_Localization = Annotated[Literal["lowdin", "meta-lowdin", "iao"], Choice()]
_Owner = Annotated[
    Annotated[Index, ONE] | Annotated[Literal["all"], Choice(), MANY],
    Discriminator(lambda v: MANY.tag if isinstance(v, str) and not v.isdigit() else ONE.tag),
]
_Spinors = Annotated[
    Annotated[Flag, ONE] | Annotated[Literal["interleaved", "blocks"], Choice(), MANY],
    Discriminator(lambda v: ONE.tag if is_flag(v) or not isinstance(v, str) else MANY.tag),
]
_Stationary = Annotated[Literal["minimum", "saddle"], Choice()]
_Stationaries = Annotated[
    Annotated[_Stationary, ONE] | Annotated[list[_Stationary], MANY], ONE_OR_LIST
]
_Three = Field(min_length=3, max_length=3)
_Weights = Annotated[
    Annotated[Literal["fitted"], Choice(), ONE]
    | Annotated[list[Annotated[list[Real], _Three]], _Three, MANY],
    ONE_OR_LIST,
]
_File = Annotated[Literal["molden", "cube", "fcidump"], Choice()]
_PreOrthogonalization = Annotated[Literal["ano", "none"], Choice()]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


Bond = TypedDict(
    "Bond", {"from": Index, "to": Index, "cell": NotRequired[list[Whole]], "value": Real}
)
with_config(ConfigDict(extra="forbid"))(Bond)


Hopping = TypedDict(
    "Hopping",
    {
        "from": Index,
        "to": Index,
        "cell": NotRequired[list[Whole]],
        "value": RealOrSpinMatrix,
        "phase": NotRequired[Fraction],
    },
)
with_config(ConfigDict(extra="forbid"))(Hopping)


@with_config(ConfigDict(extra="forbid"))
class Pin(TypedDict):
    sites: Indices
    field: NotRequired[Real]
    potential: NotRequired[Real]
    staggered: NotRequired[Flag]


class HubbardSettings(Table):
    kind: Literal["hubbard"] = "hubbard"
    shape: Shape | None = None  # only `dmet.accuracy` can do without
    U: Real
    t: Real = 1.0
    t_prime: Real = 0.0
    electrons: Count | None = None
    filling: Filling | None = None
    spin: Whole | None = None
    boundary: _Boundaries = "periodic"
    twist: Fractions | None = None
    pinning: list[Pin] | None = None
    field: Moment | None = None


class LatticeSettings(Table):
    kind: Literal["lattice"] = "lattice"
    shape: Shape | None = None  # only `dmet.accuracy` can do without
    name: Annotated[LatticeName, Choice()] | None = None
    t: Real | None = None
    t_prime: Real | None = None
    delta: Real | None = None
    orbitals: Count | None = None
    onsite: Reals | None = None
    hoppings: list[Hopping] | None = None
    wannier90: Text | None = None
    imaginary: Flag = False
    spinors: _Spinors = False
    double_counting: Annotated[Literal["fll", "amf", "none"], Choice()] | None = None
    spin_orbit: Real | None = None
    U: Reals = 0.0
    V: Annotated[Annotated[Real, ONE] | Annotated[list[Bond], MANY], ONE_OR_LIST] | None = None
    J: Real | None = None
    U_prime: Real | None = None
    sites: list[Index] | None = None
    vectors: list[list[Real]] | None = None
    positions: list[list[Real]] | None = None
    electrons: Count | None = None
    filling: Filling | None = None
    spin: Whole | None = None
    boundary: _Boundaries = "periodic"
    twist: Fractions | None = None
    pinning: list[Pin] | None = None
    field: Moment | None = None


class MoleculeSettings(Table):
    kind: Literal["molecule"] = "molecule"
    atoms: Text | None = None
    geometry: Text | None = None
    formula: Text | None = None
    unit: Annotated[Literal["angstrom", "bohr"], Choice()] = "angstrom"
    basis: ByElement
    basis_correction: Flag = False
    ecp: ByElement | None = None
    # None only in the settings of a whole scan, where it leaves the word to each frame's comment.
    charge: Whole | None = 0
    spin: Whole | None = 0
    localization: _Localization = "lowdin"
    pre_orthogonalization: _PreOrthogonalization = "ano"
    density_fitting: FlagOrText = False
    correlation_fitting: Text | None = None
    frozen_core: FlagOrCounts | None = False  # None until the basis has decided, under a theory
    check_basis: Flag = True
    ghosts: Indices | None = None
    monomers: Groups | None = None
    monomer_charges: list[Whole] | None = None
    monomer_spins: list[Whole] | None = None
    point_charges: Charges | None = None
    point_charges_of: _Owner | None = None
    solvent: Solvent | None = None
    relativity: Annotated[Literal["none", "x2c"], Choice()] = "none"


class CrystalSettings(Table):
    kind: Literal["crystal"] = "crystal"
    cell: list[list[Real]] | None = None
    atoms: Text | None = None
    geometry: Text | None = None
    formula: Text | None = None
    unit: Annotated[Literal["angstrom", "bohr"], Choice()] = "angstrom"
    fractional: Flag = False
    scale: Positive = 1.0
    basis: ByElement
    pseudo: ByElement | None = None
    density_fitting: Text | None = None
    kmesh: Shape
    exxdiv: Annotated[Literal["ewald", "none"], Choice()] = "ewald"
    spin: Whole = 0
    localization: Annotated[Literal["lowdin", "iao"], Choice()] = "lowdin"
    frozen_core: FlagOrCounts = False
    as_typed: Flag = False
    check_basis: Flag = True


class FcidumpSettings(Table):
    kind: Literal["fcidump"] = "fcidump"
    file: Text


class PyscfSettings(Table):
    """The system of `from_pyscf`, which no input file can name."""

    kind: Literal["pyscf"] = "pyscf"
    correlation_fitting: Text | None = None
    localization: _Localization = "lowdin"
    pre_orthogonalization: _PreOrthogonalization = "ano"
    frozen_core: FlagOrCounts = False
    as_typed: Flag = False


class MeanFieldSettings(Table):
    method: Annotated[Literal["rhf", "uhf", "rohf", "ghf"], Choice()] | None = None
    smearing_beta: Positive | None = None
    max_iterations: Count = 200
    allow_unconverged: Flag = False
    orbitals: Text | None = None
    guess: Text | None = None
    start: Annotated[Start, Choice()] | None = None
    period: Count | None = None
    moments: Annotated[list[Moment], Field(min_length=1)] | None = None
    magnetic_cell: Shape | None = None
    wave_vector: Fractions | None = None
    pairing: Annotated[Literal["d", "s"], Choice()] | None = None
    pairing_seed: NonNegative | None = None


class FragmentSettings(Table):
    shape: Shape | None = None
    atoms_per_fragment: Count | None = None
    orbitals_per_fragment: Count | None = None
    atoms: Groups | None = None
    orbitals: Groups | None = None
    automatic: Annotated[Literal["groups", "atoms"], Choice()] | None = None
    symmetry: Flag = True


class BathSettings(Table):
    method: Annotated[Literal["dmet", "mp2"], Choice()] = "dmet"
    threshold: Shrink = 1e-4
    fill: Flag | None = None
    interacting: Flag | None = True  # None only in the settings of a whole scan with pairing


class SolverSettings(Table):
    method: _Solvers = "fci"
    tolerance: Positive = 1e-8
    electron_tolerance: Positive = 1e-7
    max_iterations: Count = 200
    bond_dimension: Count = 500
    warm_start: Flag = True
    max_memory_gb: Positive | None = None
    scratch: Text | None = None


class FitSettings(Table):
    method: Annotated[FitName, Choice()] = "alm"
    tolerance: Positive | None = None
    branch: Annotated[Literal["paper", "lowest"], Choice()] = "paper"
    valence: Flag = True
    region: Annotated[Literal["fragment", "impurity"], Choice()] = "fragment"
    smearing_beta: Positive | None = None
    fallback: Flag | None = None
    triplet_pairs: Flag | None = None
    step: Positive = Hyperparameters.step
    step_min: Positive = Hyperparameters.step_min
    step_factor: Shrink = Hyperparameters.step_factor
    penalty: Positive = Hyperparameters.penalty
    penalty_max: Positive = Hyperparameters.penalty_max
    penalty_factor: Growth = Hyperparameters.penalty_factor
    update_every: Count = Hyperparameters.update_every
    max_outer: Count = Hyperparameters.max_outer
    max_inner: Count = Hyperparameters.max_inner
    potential_tolerance: NonNegative = Hyperparameters.potential_tolerance
    density_tolerance: NonNegative = Hyperparameters.density_tolerance
    inner_tolerance: NonNegative = Hyperparameters.inner_tolerance


class DmetSettings(Table):
    theory: Annotated[Literal["mp2", "ccsd", "ccsd(t)"], Choice()] | None = None
    accuracy: Annotated[Literal["loose", "normal", "tight", "exact"], Choice()] | None = None
    domains: Flag | None = None
    merge: Flag = True
    weak_pairs: Annotated[Literal["screened", "mp2"], Choice()] = "screened"
    weak_weights: _Weights = "fitted"
    density: Flag = False
    target: Positive | None = None
    energy: Annotated[Literal["democratic", "cumulant"], Choice()] | None = None
    error_estimate: Flag | None = None
    chemical_potential: Flag = True
    patience: Index | None = None
    stability: Flag | None = None
    max_iterations: Count = 50
    energy_tolerance: NonNegative = 1e-6
    density_tolerance: NonNegative = 1e-5
    acceleration: Annotated[Literal["diis", "none"], Choice()] = "diis"
    update_fock: Flag = False
    anchor_after: Index = 3
    checkpoint_interval: NonNegative = 60.0


class ActiveSettings(Table):
    atoms: Indices | None = None
    orbitals: Labels | None = None
    solver: Annotated[Literal["fci", "dmrg", "ccsd", "ccsd(t)", "mp2", "hf"], Choice()] = "fci"
    environment: Annotated[Literal["hf", "mp2", "ccsd", "ccsd(t)"], Choice()] = "mp2"
    spin: Index | None = None
    roots: Count = 1
    least_weight: Annotated[NonNegative, Field(le=0.5)] = 0.0
    nevpt2: Flag = True
    fade: Flag = True
    empty_shells: Flag = True


class ExcitedSettings(Table):
    roots: Annotated[Count, Field(le=limits.EXCITED_ROOTS)] = 3
    spin: Index | None = None


class GeometrySettings(Table):
    optimize: _Stationaries = "minimum"
    method: Text = "b3lyp-d3bj"
    basis: ByElement = "def2-svp"
    max_steps: Count = 200


class ThermoSettings(Table):
    temperature: Positive = 298.15
    pressure: Positive = 1.0


class SpectraSettings(Table):
    range: Annotated[list[Real], Field(min_length=2, max_length=2)] | None = None
    broadening: Positive | None = None
    path: Route | None = None


class OutputSettings(Table):
    files: Annotated[list[_File], BeforeValidator(as_list)] = []


class ScanSettings(Table):
    key: Text | None = None
    values: (
        Annotated[list[ScanValue], Field(min_length=1, max_length=limits.SCAN_POINTS)] | None
    ) = None
    geometries: Text | None = None
    twists: Shape | None = None
    continuation: Flag = True
    ensemble: Flag | None = None


class Settings(Table):
    system: (
        HubbardSettings
        | LatticeSettings
        | MoleculeSettings
        | CrystalSettings
        | FcidumpSettings
        | PyscfSettings
    ) = Field(discriminator="kind")
    fragments: FragmentSettings
    mean_field: MeanFieldSettings = MeanFieldSettings()
    bath: BathSettings = BathSettings()
    solver: SolverSettings = SolverSettings()
    fit: FitSettings = FitSettings()
    dmet: DmetSettings = DmetSettings()
    active: ActiveSettings | None = None
    excited: ExcitedSettings | None = None
    geometry: GeometrySettings | None = None
    thermo: ThermoSettings | None = None
    spectra: SpectraSettings | None = None
    output: OutputSettings = OutputSettings()
    scan: ScanSettings | None = None

    @property
    def theory(self) -> str | None:
        """That of the whole system, if the run takes the route of `dmet.theory`."""
        return self.active.environment if self.active else self.dmet.theory


SYSTEMS: dict[str, type[Table]] = {
    model.model_fields["kind"].default: model
    for model in get_args(Settings.model_fields["system"].annotation)
}
TABLES: dict[str, type[Table]] = {
    "fragments": FragmentSettings,
    "mean_field": MeanFieldSettings,
    "bath": BathSettings,
    "solver": SolverSettings,
    "fit": FitSettings,
    "dmet": DmetSettings,
    "active": ActiveSettings,
    "excited": ExcitedSettings,
    "geometry": GeometrySettings,
    "thermo": ThermoSettings,
    "spectra": SpectraSettings,
    "output": OutputSettings,
    "scan": ScanSettings,
}
# The tables that ask for something by being there.
OPTIONAL = ("active", "excited", "geometry", "thermo", "spectra")

# Keys of one table that say the same thing in different ways: one way excludes the others.
FRAGMENT_WAYS = (
    "shape",
    "atoms_per_fragment",
    "orbitals_per_fragment",
    "atoms",
    "orbitals",
    "automatic",
)
WAYS: dict[str, tuple[tuple[str, ...], ...]] = {
    "fragments": tuple((way,) for way in FRAGMENT_WAYS),
    "system": (("atoms", "electrons"), ("geometry", "filling")),
    "scan": (("key", "values"), ("geometries",), ("twists",)),
}
