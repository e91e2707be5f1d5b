"""The input's tables and keys. docs/input.md describes each."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

Boundary = Literal["periodic", "antiperiodic", "open"]
SolverName = Literal["fci", "ccsd", "hf", "dmrg"]
FitName = Literal["alm", "alm-gradient", "ls", "cvx", "none"]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class HubbardSettings(Table):
    kind: Literal["hubbard"] = "hubbard"
    shape: list[int]
    U: float
    t: float = 1.0
    t_prime: float = 0.0
    electrons: int | None = None
    spin: int | None = None
    boundary: Boundary | list[Boundary] = "periodic"


class MoleculeSettings(Table):
    kind: Literal["molecule"] = "molecule"
    atoms: str | None = None
    geometry: str | None = None
    unit: Literal["angstrom", "bohr"] = "angstrom"
    basis: str | dict[str, str]
    ecp: str | dict[str, str] | None = None
    charge: int = 0
    spin: int = 0
    localization: Literal["lowdin", "meta-lowdin", "iao"] = "lowdin"
    pre_orthogonalization: Literal["ano", "none"] = "ano"
    density_fitting: bool | str = False


class FcidumpSettings(Table):
    kind: Literal["fcidump"] = "fcidump"
    file: str


class PyscfSettings(Table):
    """The system of `from_pyscf`, which no input file can name."""

    kind: Literal["pyscf"] = "pyscf"
    localization: Literal["lowdin", "meta-lowdin", "iao"] = "lowdin"
    pre_orthogonalization: Literal["ano", "none"] = "ano"


class MeanFieldSettings(Table):
    method: Literal["rhf", "uhf"] | None = None
    smearing_beta: float | None = None
    max_iterations: int = 200
    allow_unconverged: bool = False


class FragmentSettings(Table):
    shape: list[int] | None = None
    atoms_per_fragment: int | None = None
    orbitals_per_fragment: int | None = None
    atoms: list[list[int]] | None = None
    orbitals: list[list[int]] | None = None
    symmetry: bool = True


class SolverSettings(Table):
    method: SolverName | list[SolverName] = "fci"
    tolerance: float = 1e-8
    electron_tolerance: float = 1e-7
    max_iterations: int = 200
    bond_dimension: int = 500
    warm_start: bool = True
    max_memory_gb: float | None = None


class FitSettings(Table):
    method: FitName = "alm"
    tolerance: float | None = None
    step: float = 1e-3
    step_min: float = 1e-3
    step_factor: float = 2 / 3
    penalty: float = 1e-3
    penalty_max: float = 10.0
    penalty_factor: float = 1.5
    update_every: int = 100
    max_outer: int = 20000
    max_inner: int = 5
    potential_tolerance: float = 1e-6
    density_tolerance: float = 1e-8
    inner_tolerance: float = 1e-8


class DmetSettings(Table):
    max_iterations: int = 50
    energy_tolerance: float = 1e-6
    density_tolerance: float = 1e-5
    acceleration: Literal["diis", "none"] = "diis"
    update_fock: bool = False
    checkpoint_interval: float = 60.0


class ScanSettings(Table):
    key: str | None = None
    values: list[int | float] | None = None
    geometries: str | None = None
    continuation: bool = True


class Settings(Table):
    system: HubbardSettings | MoleculeSettings | FcidumpSettings | PyscfSettings = Field(
        discriminator="kind"
    )
    fragments: FragmentSettings
    mean_field: MeanFieldSettings = MeanFieldSettings()
    solver: SolverSettings = SolverSettings()
    fit: FitSettings = FitSettings()
    dmet: DmetSettings = DmetSettings()
    scan: ScanSettings | None = None
