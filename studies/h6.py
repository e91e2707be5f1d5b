"""The H6 model from the rectangle to the line, against full CI."""

import h5py
import numpy as np
from matplotlib.figure import Figure

from dmet_mpi.checkpoint.names import CHECKPOINT, point_folder
from dmet_mpi.common import Array
from dmet_mpi.report.plots.canvas import (
    AMBER,
    BLUE,
    GREEN,
    GREY,
    PURPLE,
    RED,
    SKY,
    Record,
    label,
    panels,
)
from dmet_mpi.report.plots.curves import column
from studies import docs, markdown
from studies.curves import convex_gap, first_and_last, frame_values
from studies.runner import Folder, Report, Study, dmet, reference

THETA, ANGLE = frame_values("h6_theta.xyz", "theta"), "Θ / radian"
CONTINUED = "alm, continued"
COLOURS = {"RHF": GREY, "MP2": AMBER, "CCSD": PURPLE, "ls": RED, CONTINUED: SKY, "alm": BLUE}

# As in the paper, each geometry starts from its own mean field; one scan shows the difference.
SCANS = {
    fit: dmet(f"h6_{fit}", "h6_theta", f"fit.method={fit}", "scan.continuation=false")
    for fit in ("alm", "ls", "cvx")
} | {CONTINUED: dmet("h6_continued", "h6_theta")}
EXACT = [reference(f"h6_exact{at:02d}", "h6_theta", "hierarchy", at) for at in range(len(THETA))]


def report(folder: Folder) -> Report:
    scans = {name: folder[task]["points"] for name, task in SCANS.items()}
    exact = [folder[task] for task in EXACT]
    energies = {name: column(exact, name.lower()) for name in ("RHF", "MP2", "CCSD")}
    energies |= {name: column(scans[name], "energy") for name in ("ls", CONTINUED, "alm")}
    energies["alm, cumulant"] = np.array([each["energies"]["cumulant"] for each in scans["alm"]])
    errors = {name: each - column(exact, "fci") for name, each in energies.items()}
    blocks = _block_errors(folder, exact, scans["alm"][0]["fragments"])
    rows = [
        (
            f"{THETA[at]:.2f}",
            f"{exact[at]['fci']:.6f}",
            *(docs.error(scans[name][at], exact[at]["fci"]) for name in ("alm", CONTINUED, "ls")),
            f"{1e3 * errors['alm, cumulant'][at]:+.2f}",
            docs.pattern(point["iterations"][-1]),
            f"{scans['ls'][at]['mismatch']:.0e}",
            "closed" if (gap := scans["cvx"][at]["gap"]) is None else f"{gap:.3f}",
        )
        for at, point in enumerate(scans["alm"])
    ]
    head = ("Θ", "Full CI", "`alm`", "`alm`, continued", "`ls`", "`alm`, cumulant")
    more = ("`alm` orbitals", "`ls` mismatch", "`cvx` gap")
    tables = {"h6": markdown.table(head + more, rows), "h6-errors": _means(errors, blocks)}
    figures = {
        "h6": _curves(scans, exact, energies, errors),
        "h6_occupations": first_and_last(scans["alm"], list(THETA.round(2)), ANGLE),
        "h6_blocks": _block_figure(blocks),
    }
    return Report(tables, figures)


def _block_errors(
    folder: Folder, exact: list[Record], fragments: list[list[int]]
) -> dict[str, Array]:
    """(points, elements): the fragment blocks of each method's 1-RDM, less those of full CI."""
    rdms = {name: [each["rdm1"][name.lower()] for each in exact] for name in ("RHF", "MP2")}
    for fit in ("ls", "alm"):
        rdms[fit] = []
        for at in range(len(exact)):
            with h5py.File(point_folder(folder.of(SCANS[fit]), at) / CHECKPOINT) as file:
                rdms[fit].append(file["final/rdm1"][0])
    full_ci = np.array([each["rdm1"]["fci"] for each in exact])
    inside = np.zeros(full_ci.shape[1:], dtype=bool)
    for fragment in fragments:
        inside[np.ix_(fragment, fragment)] = True
    return {name: (np.array(each) - full_ci)[:, inside] for name, each in rdms.items()}


def _means(errors: dict[str, Array], blocks: dict[str, Array]) -> str:
    rows = []
    for name, error in errors.items():
        block = blocks.get(name)
        norms = ["", ""] if block is None else [f"{each.mean():.1e}" for each in _norms(block)]
        rows.append((name, f"{1e3 * abs(error).mean():.1f}", *norms))
    head = (
        "Mean over Θ",
        "Energy error / millihartree",
        "Block error, Frobenius",
        "Largest element",
    )
    return markdown.table(head, rows)


def _norms(blocks: Array) -> tuple[Array, Array]:
    return np.linalg.norm(blocks, axis=1), abs(blocks).max(axis=1)


def _curves(
    scans: dict[str, list[Record]],
    exact: list[Record],
    energies: dict[str, Array],
    errors: dict[str, Array],
) -> Figure:
    figure, (gap, energy, error, close) = panels(2, 2, size=(4.8, 3.5))
    gap.plot(THETA, column(exact, "rhf_gap"), "--", color=GREY, label="RHF")
    gap.plot(THETA, column(exact, "fundamental_gap"), color=PURPLE, label="fundamental, EOM-CCSD")
    convex_gap(gap, THETA, scans["cvx"])
    gap.plot(THETA, column(scans["ls"], "gap"), ".-", color=RED, label="ls")
    label(gap, ANGLE, "gap / hartree")

    energy.plot(THETA, column(exact, "fci"), color="black", label="full CI")
    for name, colour in COLOURS.items():
        energy.plot(THETA, energies[name], ".-", color=colour, lw=1, label=name)
        error.semilogy(THETA, 1e3 * abs(errors[name]), ".-", color=colour)
        if name in scans:
            close.plot(THETA, 1e3 * errors[name], ".-", color=colour, label=name)
    convex = column(scans["cvx"], "energy") - column(exact, "fci")
    close.plot(THETA, 1e3 * convex, "x", color=GREEN, ms=9, label="cvx")
    label(energy, ANGLE, "energy / hartree")
    energy.legend(fontsize="small", ncols=3, loc="upper right", columnspacing=1)
    energy.set_ylim(top=energy.get_ylim()[1] + 0.02)
    label(error, ANGLE, "|error| against full CI / millihartree")
    label(close, ANGLE, "error against full CI / millihartree")
    return figure


def _block_figure(blocks: dict[str, Array]) -> Figure:
    figure, both = panels(2)
    for which, (axes, norm) in enumerate(
        zip(both, ("Frobenius norm", "largest element"), strict=True)
    ):
        for name, errors in blocks.items():
            axes.plot(THETA, 1e3 * _norms(errors)[which], ".-", color=COLOURS[name], label=name)
        axes.set_ylim(bottom=0)
        label(axes, ANGLE, "error of the blocks × 1000", norm)
        axes.legend(fontsize="small", ncols=4, loc="lower center", columnspacing=1)
    return figure


STUDY = Study([*EXACT, *SCANS.values()], report)
