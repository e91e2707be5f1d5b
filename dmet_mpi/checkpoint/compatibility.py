"""Which changes of the input a restart accepts."""

from collections.abc import Mapping
from typing import Any

from dmet_mpi.checkpoint.container import Reader
from dmet_mpi.checkpoint.stored_settings import settings_of
from dmet_mpi.errors import InputError

# These decide how closely, how fast or along which path the equations are solved, but change none.
FREE = {
    "system": {
        *("monomers", "monomer_charges", "monomer_spins"),  # each has its own checkpoint
        "point_charges_of",
        "filling",  # the electrons that it gives are compared
        "check_basis",
        "basis_correction",  # it is added to the energy at the end
    },
    "mean_field": {"max_iterations", "allow_unconverged", "guess"},
    "solver": {
        "tolerance",
        "electron_tolerance",
        "max_iterations",
        "warm_start",
        "max_memory_gb",
        "scratch",
    },
    "dmet": {
        "max_iterations",
        "energy_tolerance",
        "density_tolerance",
        "acceleration",
        "anchor_after",
        "patience",
        "stability",
        "accuracy",  # it only sets other keys, which are compared
        "error_estimate",
        "domains",  # a cluster keeps the one that it was made in
        "weak_weights",  # the clusters are only summed again
        "target",
        "density",
        "checkpoint_interval",
    },
}
WITHOUT_EFFECT = {"max_iterations", "max_memory_gb", "scratch", "checkpoint_interval"}
# These say where the system comes from. What counts is the content, which the fingerprint covers.
SOURCES = (
    "atoms",
    "geometry",
    "file",
    "wannier90",
    "unit",
    "formula",
    "basis",
    "ecp",
    "density_fitting",
    "correlation_fitting",
    "ghosts",
    "point_charges",
    "solvent",
)


def has_same_numerics(reader: Reader, now: Mapping[str, Any]) -> bool:
    """Whether even the keys that a restart accepts are the checkpoint's, as far as they can move an
    energy in its last digits. Energies whose small difference is wanted must share those."""
    old, new = settings_of(reader), now["input"]
    return all(
        old[table].get(key, new[table][key]) == new[table][key]
        for table, keys in (*FREE.items(), ("fit", new["fit"]))
        for key in set(keys) - WITHOUT_EFFECT
        if table != "system"
    )


def require_same_problem(reader: Reader, now: Mapping[str, Any]) -> None:
    """Compare a checkpoint with an identity, and raise an error that names each changed key."""
    saved, old, new = reader.header, settings_of(reader), now["input"]
    mean_field_converged = bool(reader.arrays("state/mean_field/converged")[""])
    same_system = saved["fingerprint"] == now["fingerprint"]
    same_fragments = saved["fragments"] == now["fragments"]

    def matters(table: str, key: str) -> bool:
        if table == "system" and key in SOURCES:
            return not same_system
        if table == "fragments" and key != "symmetry":
            return not same_fragments
        if key == "accuracy" and new["active"]:  # it then sets a threshold that no key holds
            return True
        if table == "fit":
            return key in (
                "method",
                "branch",
                "valence",
                "region",
                "smearing_beta",
                "triplet_pairs",
            )
        return key not in FREE.get(table, ()) or (
            table == "mean_field" and not mean_field_converged
        )

    faults = [
        f"{table}.{key} is {_brief(new[table][key])}, but {_brief(value)} in the checkpoint"
        for table in (
            "system",
            "mean_field",
            "fragments",
            "bath",
            "solver",
            "fit",
            "dmet",
            "active",
        )
        for key, value in (old.get(table) or {}).items()
        if (new[table] or {}).get(key, value) != value and matters(table, key)
    ]
    if bool(old.get("active")) != bool(new["active"]):
        faults = ["active: only one of the input and the checkpoint has an active region"]
    faults += [
        f"{name} is {_brief(now['parameters'].get(name))}, but {_brief(value)} in the checkpoint"
        for name, value in saved.get("parameters", {}).items()
        if now["parameters"].get(name) != value
    ]
    if not faults and not (same_system and same_fragments):
        source = next((key for key in SOURCES[:4] if new["system"].get(key)), "kind")
        faults = [
            f"system.{source}: the Hamiltonian is not the checkpoint's; has its content changed?"
        ]
    if faults:
        raise InputError(
            [
                *faults,
                "--restart continues the same calculation; use --overwrite or another --output",
            ]
        )


def _brief(value: Any) -> str:
    text = "unset" if value is None else repr(value)
    return text if len(text) < 50 else text[:46] + " ..."
