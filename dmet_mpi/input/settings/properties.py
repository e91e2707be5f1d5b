"""The keys that are for molecules alone, and what they do not go with."""

from dmet_mpi.input.settings.theory import has_theory
from dmet_mpi.input.settings.validation import CheckedTables

DENSEST = 2000.0  # atm; liquid water has the concentration of a gas at 1354


def property_faults(checked: CheckedTables, spin: int | None, data: object) -> list[str]:
    """`spin` is the molecule's 2 S_z, if that is known."""
    kind = checked["system"].table.kind if "system" in checked else "molecule"
    asked = {"dmet.density": checked["dmet"].table.density, "excited": "excited" in checked}
    faults = {}
    for key in (key for key, is_asked in asked.items() if is_asked):
        faults[f"{key}: is for molecules"] = kind not in ("molecule", "pyscf")
        faults[f"{key}: does not go with [active], which has its own states"] = "active" in checked
    if asked["dmet.density"] and checked["dmet"].usable("theory"):
        faults["dmet.density: needs dmet.theory; other runs always have one"] = not has_theory(
            checked
        )
    wanted = checked["excited"].table.spin if asked["excited"] else None
    if wanted is not None and spin is not None:
        start, allowed = checked["mean_field"].table, [abs(spin)] if spin else [0, 2]
        reach = f"reaches {' and '.join(map(str, allowed))}; for others, change system.spin"
        faults[f"excited.spin: is 2S, and this mean field {reach}"] = wanted not in allowed
        faults[
            'excited.spin: UHF cannot tell singlets from triplets; use "rhf", or leave it out'
        ] = not spin and (start.method == "uhf" or start.moments)
    if "geometry" in checked:
        name = "thermo" if "thermo" in checked else "geometry"
        faults[f"{name}: is for the molecule of an input"] = kind != "molecule"
        foreign = {
            "system.ghosts": getattr(data, "ghosts", None),
            "system.point_charges": getattr(data, "point_charges", None) is not None,
            "mean_field.moments": checked["mean_field"].table.moments,
        }
        faults |= {f"{name}: its functional takes no {key}": x for key, x in foreign.items()}
    if "thermo" in checked:
        faults["thermo.pressure: is in atm, and no gas is ideal at so many; 101325 Pa is 1"] = (
            checked["thermo"].table.pressure > DENSEST
        )
    if checked["mean_field"].table.orbitals:
        system = checked["system"].table if "system" in checked else None
        reasons = {
            "is for molecules with dmet.theory or [active]": kind not in ("molecule", "pyscf")
            or not has_theory(checked),
            "does not go with a corrected basis; use cbs(...)": getattr(
                system, "basis_correction", 0
            ),
            "does not go with [excited], which needs Hartree-Fock's": asked["excited"],
        }
        faults |= {f"mean_field.orbitals: {reason}": x for reason, x in reasons.items()}
    if checked["mean_field"].table.guess:
        faults["mean_field.guess: is for the molecule of an input"] = kind != "molecule"
        faults["mean_field.guess: is a start, as mean_field.moments is; keep one"] = checked[
            "mean_field"
        ].table.moments
    return [fault for fault, applies in faults.items() if applies]
