"""The lines of the log."""

from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.mean_field.base import MeanField

LISTED = 12  # rows of a table by site or fragment; results.json has them all
MARKS = {
    "branch_changed": "new branch",
    "anchored": "anchored",
    "level_shift": "level shift",
    "plain_steps": "no DIIS",
    "tied": "tied",
    "refits": "other fit",
}


def entry(label: str, text: str) -> str:
    return f"{label:<22}{text}"


def count(n: int, noun: str, plural: str | None = None) -> str:
    return f"{n} {noun if n == 1 else plural or noun + 's'}"


def electrons(nelec: tuple[int, int], is_generalized: bool) -> str:
    """Those of each spin, or the fermions of a generalised spin space."""
    return count(nelec[0], "fermion") if is_generalized else f"{nelec[0]} + {nelec[1]} electrons"


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:,.1f} h"


def mean_field_line(
    mean_field: MeanField, sites: int | None, is_rohf: bool, functional: str | None
) -> str:
    method = "ROHF" if is_rohf else mean_field.spins.name
    per_site = f" ({mean_field.energy / sites:.8f} a site)" if sites else ""
    steps = count(mean_field.iterations, "step")
    own = f" with the orbitals of {functional}" if functional else ""
    return entry("Mean field", f"{method} energy {mean_field.energy:.8f}{per_site}{own}, {steps}")


def impurities_line(n_impurities: int, n_fragments: int, useful: int, ranks: int) -> str:
    text = f"{n_impurities} to solve"
    if n_impurities < n_fragments:
        text += f", which by symmetry stand for all {n_fragments} fragments"
    text += f"; {count(useful, 'rank is', 'ranks are')} useful"
    return entry("Impurities", text + (f", of {ranks}" if ranks > useful else ""))


def table_head(per_site: bool) -> str:
    energy = "energy/site" if per_site else "energy"
    return f"\niter {energy:>16}    change   blocks mismatch  fit          time/s"


def iteration_line(record: Mapping[str, Any]) -> str:
    # Lattice energies have the digits of the published tables; the change shows the rest.
    per_site = record["energy_per_site"]
    energy = f"{record['energy']:.8f}" if per_site is None else f"{per_site:.5f}"
    change = "" if record["energy_change"] is None else f"{record['energy_change']:.1e}"
    return (
        f"{record['iteration']:>4} {energy:>16} {change:>9} {record['density_change']:>8.1e} "
        f"{record['mismatch']:>8.1e}  {record['verdict']:<13} {record['timings']['total']:>5.2f}"
    ) + "".join(f"  {label}" for key, label in MARKS.items() if record[key])


def stability_lines(record: Mapping[str, Any]) -> list[str]:
    """After the test of an iteration that is a solution."""
    if record["stability"] != "unstable":
        return []
    grows = f"a mode grows by {record['growth']:.2f} in each plain step"
    return [f"     This solution is unstable: {grows}. The run goes on along it."]


def summary_lines(record: Mapping[str, Any], self_consistent: bool) -> list[str]:
    outcome = "Converged" if record["converged"] else "NOT converged"
    iterations = count(record["n_iterations"], "iteration")
    status = f"{outcome} after {iterations}" if self_consistent else "One-shot done"
    lines = ["", status, entry("Energy", f"{record['energy']:.8f}")]
    if record["error_estimate"] is not None:
        lines.append(entry("Error estimate", f"{record['error_estimate']:.1e}"))
    if record["energy_per_site"] is not None:
        lines.append(entry("Energy per site", f"{record['energy_per_site']:.8f}"))
    lines.append(
        entry("Correlation energy", f"{record['energy'] - record['mean_field_energy']:.8f}")
    )
    energies = (f"{name} {e:.8f}" for name, e in record["energies"].items() if e is not None)
    lines.append(entry("Both energies", ", ".join(energies)))
    if sizes := [
        each["orbitals"] for each in record["iterations"][-1]["impurities"] if each["orbitals"]
    ]:
        lines.append(
            entry("Impurity orbitals", " to ".join(map(str, sorted({min(sizes), max(sizes)}))))
        )
    fits, anchored = (record["iterations"][-1][key] for key in ("fits", "anchored"))
    if record["verdict"] != "none":
        labels = ("Fit, alpha", "Fit, beta") if len(fits) == 2 else ("Fit",)
        lines += [
            entry(label, _verdict(fit, anchored)) for label, fit in zip(labels, fits, strict=True)
        ]
    if stability := record["iterations"][-1]["stability"]:
        lines.append(entry("Stability", stability))
    if record["gap"] is not None:
        lines.append(entry("Low-level gap", f"{record['gap']:.6f}"))
    lines += time_lines(record["phases"])
    return lines + _observable_lines(record["observables"]) + warning_lines(record["warnings"])


def force_lines(names: Sequence[str], forces: Array) -> list[str]:
    atoms = [f"{index} {name:<2}" for index, name in enumerate(names[: len(forces)])]
    columns = dict(zip(("force x", "y", "z"), forces.T.tolist(), strict=True))
    return [*_table("atom", atoms, columns), "Forces are in hartree/bohr."]


def warning_lines(warnings: Sequence[str]) -> list[str]:
    return [f"warning: {warning}" for warning in warnings]


def value_label(value: float | Sequence[float], digits: int = 12) -> str:
    """A scan's value, which may be a list."""
    if isinstance(value, Sequence):
        return f"[{', '.join(value_label(each, digits) for each in value)}]"
    return f"{value:.{digits}g}"


def limit_lines(record: Mapping[str, Any]) -> list[str]:
    """What a scan says of the infinite system."""
    lines = []
    for key, name in (("extrapolation", "Extrapolated"), ("twist_average", "Mean over twists")):
        if found := record[key]:
            unit = " a site" if found["quantity"] == "energy_per_site" else ""
            bar = "" if found["error"] is None else f" +- {found['error']:.1e}"
            lines.append(entry(name, f"{found['energy']:.6f}{bar}{unit}"))
    return lines


def scan_lines(key: str, points: Sequence[Mapping[str, Any]]) -> list[str]:
    width = max(len(key), 8, *(len(value_label(point["value"], 6)) for point in points))
    lines = ["", f"{key:>{width}} {'energy':>16} {'iter':>4}  {'fit':<13} status"]
    for point in points:
        energy = "" if point["energy"] is None else f"{point['energy']:.8f}"
        flag = ", occupation changed" if point["occupation_changed"] else ""
        value = value_label(point["value"], 6)
        lines.append(
            f"{value:>{width}} {energy:>16} {point.get('n_iterations', ''):>4}  "
            f"{point.get('verdict') or '':<13} {point['status']}{flag}"
        )
    return lines


def time_lines(phases: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """Where this job's wall time went, and for how much of it the average rank computed."""
    total = sum(phase["seconds"] for phase in phases.values())
    parts = [
        f"{name.replace('_', ' ')} {phase['seconds'] / total:.0%}"
        for name, phase in phases.items()
        if phase["seconds"] >= 0.005 * total
    ]
    busy = np.minimum(np.sum([p["cpu_seconds"] for p in phases.values()], axis=0) / total, 1)
    shares = f"{busy.mean():.0%} of the time ({busy.min():.0%} to {busy.max():.0%})"
    lines = [entry("Time", f"{total:.1f} s: {', '.join(parts)}"), entry("Ranks busy", shares)]
    return lines[: 1 + (len(busy) > 1)]


def _verdict(fit: Mapping[str, Any], anchored: bool) -> str:
    if fit["verdict"] == "least-squares":
        return f"least squares over the impurity, with a residual of {fit['mismatch']:.1e}"
    if anchored and fit["verdict"] != "unmatched":
        return "matched, with an anchored f"
    above = fit["objective"] - fit["lower_bound"]
    if fit["verdict"] == "aufbau":
        return "matched with Aufbau occupations: the global minimum of Tr(fD)"
    if fit["verdict"] == "non-aufbau":
        return (
            f"matched with holes below the Fermi level at {ranges(fit['holes'])}; "
            f"Tr(fD) is {above:.1e} above its lower bound"
        )
    return f"unmatched, by {fit['mismatch']:.1e}"


def _observable_lines(observed: Mapping[str, Any]) -> list[str]:
    lines = [
        entry(
            "Double occupancy", f"{np.mean(observed['double_occupancy']):.6f} (mean over orbitals)"
        )
    ]
    if observed["staggered_magnetization"] is not None:
        moment = (
            f"{observed['staggered_magnetization']:.6f} (as S_z, half of the spin moments below)"
        )
        lines.append(entry("Staggered moment", moment))
    if observed["order_parameter"] not in (None, observed["staggered_magnetization"]):
        lines.append(entry("Order parameter", f"{observed['order_parameter']:.6f}"))
    if observed["pairing"] is not None:
        lines.append(entry("Pairing", f"{observed['pairing']:.6f}"))
    if observed["quasiparticle_gap"] is not None:
        lines.append(entry("Spectral gap", f"{observed['quasiparticle_gap']:.6f}"))
    names = {"chern_number": "Chern number", "z2": "Z2 index"}
    lines += [
        entry(name, str(observed[key])) for key, name in names.items() if observed[key] is not None
    ]
    energies, spin_squares = observed["fragment_energies"], observed["impurity_spin_squares"]
    columns = {"energy": energies} | ({"impurity S^2": spin_squares} if spin_squares else {})
    return lines + density_lines(observed) + _table("fragment", range(len(energies)), columns)


def density_lines(observed: Mapping[str, Any]) -> list[str]:
    lines, sites = [], observed["sites"]
    if observed["dipole"] is not None:
        vector = np.round(observed["dipole"], 4) + 0.0
        parts = ", ".join(f"{x:.4f}" for x in vector)
        lines.append(entry("Dipole / debye", f"{np.linalg.norm(vector):.4f} ({parts})"))
        sites = [f"{index} {name:<2}" for index, name in enumerate(sites)]  # as the input has them
    charges = {"charge": observed["charges"]} if observed["charges"] else {}
    moments = {"spin moment": observed["spin_moments"]}
    if (vectors := np.array(observed["moment_vectors"] or [[0.0] * 3]))[:, :2].any():
        moments = {f"moment {axis}": values for axis, values in zip("xyz", vectors.T, strict=True)}
    return lines + _table(
        "site", sites, {"population": observed["populations"], **moments, **charges}
    )


def _table(noun: str, names: Sequence[Any], columns: Mapping[str, Sequence[float]]) -> list[str]:
    lines = ["", f"{noun:>10}" + "".join(f"{head:>15}" for head in columns)]
    for name, *values in islice(zip(names, *columns.values(), strict=True), LISTED):
        lines.append(f"{name:>10}" + "".join(f"{round(value, 6) + 0.0:>15.6f}" for value in values))
    if len(names) > LISTED:
        lines.append(f"{'...':>10}  and {len(names) - LISTED} more in results.json")
    return lines


def ranges(indices: Sequence[int]) -> str:
    """Sorted indices as text, with longer runs as ranges."""
    runs = np.split(np.array(indices), np.flatnonzero(np.diff(indices) != 1) + 1)
    parts = [f"{run[0]}-{run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs]
    return ", ".join(parts[:LISTED]) + (", ..." if len(parts) > LISTED else "")
