"""Accuracy against exact results: the Hubbard chain, the 4x4 lattice and the H10 curve."""

import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import quad
from scipy.special import expit, j0, j1

from dmet_mpi.report.plots.canvas import BLUE, GREEN, GREY, Record, label, panels
from dmet_mpi.report.plots.curves import column
from studies import docs, markdown
from studies.curves import frame_values
from studies.runner import Folder, Report, Study, dmet, reference

DIAGONALISED = {4: -13.62185, 8: -8.46888}  # the 4x4 lattice's exact ground state, by U
SPACING = frame_values("h10_curve.xyz", "spacing")

CHAINS = {n: dmet(f"chain{n}", "hubbard_chain", f"fragments.shape=[{n}]") for n in (2, 4)}
SQUARE = dmet("hubbard_4x4", "hubbard_4x4")
H10 = {n: dmet(f"h10_size{n}", "h10_curve", f"fragments.atoms_per_fragment={n}") for n in (1, 2)}
H10_EXACT = reference("h10_exact", "h10_curve", "full_ci_curve")


def bethe_energy(repulsion: float) -> float:
    """Lieb and Wu's energy per site of the infinite half-filled chain, with t = 1."""

    def integrand(w: float) -> float:
        return float(j0(w) * j1(w) / w * expit(-w * repulsion / 2))

    return float(-4 * quad(integrand, 0, np.inf, limit=500)[0])


def report(folder: Folder) -> Report:
    chains = {size: folder[task]["points"] for size, task in CHAINS.items()}
    h10 = {size: folder[task]["points"] for size, task in H10.items()}
    exact = folder[H10_EXACT]
    by_u = [
        (row[0]["value"], f"{bethe:.6f}", *(_relative(p, "energy_per_site", bethe) for p in row))
        for row in zip(*chains.values(), strict=True)
        for bethe in [bethe_energy(row[0]["value"])]
    ]
    square = [
        (
            point["value"],
            energy,
            f"{point['mean_field_energy']:.5f}",
            _relative(point, "energy", energy),
        )
        for point in folder[SQUARE]["points"]
        for energy in [DIAGONALISED[point["value"]]]
    ]
    by_spacing = [
        (spacing, f"{fci:.6f}", f"{1e3 * (rhf - fci):+.1f}", *(docs.error(p, fci) for p in row))
        for spacing, fci, rhf, *row in zip(
            SPACING, exact["fci"], exact["rhf"], *h10.values(), strict=True
        )
    ]
    tables = {
        "bethe": markdown.table(
            ("U", "Bethe ansatz", *(f"{n}-site fragments" for n in chains)), by_u
        ),
        "4x4": markdown.table(("U", "Exact", "UHF", "2x2 fragments"), square),
        "h10": markdown.table(
            ("Spacing / bohr", "Full CI", "RHF", *(f"{n}-atom fragments" for n in h10)), by_spacing
        ),
    }
    return Report(tables, {"h10": _h10_figure(h10, exact)})


def _relative(point: Record, key: str, exact: float) -> str:
    error = 100 * (point[key] - exact) / abs(exact)
    return f"{point[key]:.6f} ({error:+.1f} %){docs.caveat(point)}"


def _h10_figure(scans: dict[int, list[Record]], exact: Record) -> Figure:
    figure, (energy, error) = panels(2)
    energy.plot(SPACING, exact["rhf"], "--", color=GREY, label="RHF")
    energy.plot(SPACING, exact["fci"], color="black", label="full CI")
    error.axhline(0, color="black", lw=1)
    for (size, points), colour in zip(scans.items(), (GREEN, BLUE), strict=True):
        energies, name = column(points, "energy"), f"DMET, {size}-atom fragments"
        energy.plot(SPACING, energies, "o", color=colour, ms=4, label=name)
        error.plot(SPACING, 1e3 * (energies - exact["fci"]), "o-", color=colour, ms=4)
    label(energy, "spacing / bohr", "energy / hartree")
    label(error, "spacing / bohr", "error against full CI / millihartree")
    return figure


STUDY = Study([*CHAINS.values(), *H10.values(), H10_EXACT, SQUARE], report)
