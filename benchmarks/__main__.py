"""Time dmet_mpi, and print and save a table for each part. Use an otherwise idle machine."""

import argparse
import sys
from importlib.util import find_spec
from pathlib import Path

from benchmarks import (
    binding,
    compact,
    fits,
    hubbard,
    libraries,
    one_core,
    properties,
    ranks,
    report,
    scaling,
    sizes,
    solids,
    theory,
)
from benchmarks.measure import Bench
from dmet_mpi.errors import DmetError
from studies.markdown import places, put_table

PARTS = {
    "fits": fits.cold,
    "warm-fits": fits.warm,
    "fit-growth": fits.growth,
    "one-core-half": one_core.half_filled,
    "one-core-h36": one_core.chains,
    "one-core-doped": one_core.doped,
    "one-core-paired": one_core.paired,
    "hubbard-paired": hubbard.paired,
    "hubbard-limit": hubbard.limit,
    "hubbard-spectrum": hubbard.spectrum,
    "theory-errors": theory.against_error,
    "theory-binding": binding.against_error,
    "theory-growth": scaling.growth,
    "theory-domains": scaling.domains,
    "theory-two": scaling.two_ranks,
    "theory-many": compact.many_ranks,
    "theory-large": compact.large,
    "theory-stack": compact.stack,
    "theory-waters": compact.waters,
    "theory-mp2": compact.mp2,
    "theory-kernels": theory.kernels,
    "properties-dipoles": properties.dipoles,
    "properties-excitations": properties.excitations,
    "properties-chromophore": properties.chromophore,
    "solids": solids.compared,
    "libraries": libraries.compared,
    "ranks-two": ranks.measured,
    "ranks-many": ranks.many,
    "large-impurity": ranks.large_impurity,
    "sizes-lattices": sizes.lattices,
    "sizes-chains": sizes.chains,
}
WITH_MOLECULES = "theory-domains", "theory-large", "theory-stack", "properties-excitations"


def main(arguments: list[str]) -> int:
    """The exit code is 1 if a run failed. A missed target is a result, and shows in its table."""
    options = _parse(arguments)
    peer = not options.no_peer and all(map(find_spec, ("vayesta", "cvxpy")))
    rivals = peer, options.stock, options.libdmet, options.psi4
    bench = Bench(
        options.quick, options.repeats, options.timeout, *rivals, options.molecules, options.hubbard
    )
    options.output.mkdir(parents=True, exist_ok=True)
    for name in options.parts:
        print(f"{name}:", file=sys.stderr, flush=True)
        known, command = len(bench.failures), f"python -m benchmarks {name}"
        command += " --quick" * options.quick + f" --repeats {options.repeats}"
        if name in ("one-core-half", "one-core-h36", "theory-errors", "solids") and not peer:
            command += " --no-peer"
        elif name == "one-core-h36":
            command += " ".join([" --stock", *map(str, options.stock)])
        elif name == "one-core-paired" and options.libdmet:
            command += " --libdmet PYTHON"
        elif name in ("theory-binding", "theory-mp2") and options.psi4:
            command += " --psi4 PYTHON"
        elif name in WITH_MOLECULES and options.molecules:
            command += " ".join([" --molecules", *(path.name for path in options.molecules)])
        elif name in ("hubbard-paired", "hubbard-limit") and options.hubbard:
            command += f" --hubbard {options.hubbard.name}"
        text = f"{PARTS[name](bench)}\n\n`{command}` on {report.machine()}."
        print(f"## {name}\n\n{text}\n", flush=True)
        (options.output / f"{name}.md").write_text(f"{text}\n", encoding="utf-8")
        if options.update_docs and name in places(report.PAGE) and len(bench.failures) == known:
            put_table(report.PAGE, name, text)
    for failure in bench.failures:
        print(f"error: {failure}", file=sys.stderr)
    if bench.failures and options.update_docs:
        print("The docs keep their earlier table for a part with a failed run.", file=sys.stderr)
    return 1 if bench.failures else 0


def _parse(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add(
        "parts",
        nargs="*",
        metavar="PART",
        help=f"{', '.join(PARTS)}; or the first words of several (default: all)",
    )
    add("--quick", action="store_true", help="only the smallest case of each part")
    add("--repeats", type=int, default=5, metavar="N", help="of a short run (default: 5)")
    add("--timeout", type=float, default=3600, metavar="SECONDS", help="of a run (default: 3600)")
    add("--no-peer", action="store_true", help="leave Vayesta out even if it can be imported")
    add(
        "--stock",
        nargs="*",
        type=int,
        choices=one_core.SIZES,
        default=[3],
        metavar="SIZE",
        help="the H36 sizes for stock Vayesta, which takes minutes on each (default: 3)",
    )
    add("--libdmet", metavar="PYTHON", help="a Python that can import libDMET, to time that too")
    add("--psi4", metavar="PYTHON", help="a Python that can import Psi4, likewise")
    add(
        "--molecules",
        nargs="+",
        type=Path,
        default=[],
        metavar="XYZ",
        help=f"for {', '.join(WITH_MOLECULES)}, which pick theirs by the files' names",
    )
    add("--hubbard", type=Path, metavar="CSV", help="published data; see benchmarks/hubbard.py")
    add(
        "--output",
        type=Path,
        default=Path("benchmark.out"),
        metavar="DIR",
        help="the folder for the tables (default: benchmark.out)",
    )
    add("--update-docs", action="store_true", help="rewrite those that docs/performance.md shows")
    options = parser.parse_args(arguments)
    if options.repeats < 1 or not options.timeout > 0:
        parser.error("--repeats and --timeout must be positive")
    if options.quick and options.update_docs:
        parser.error("--update-docs needs the whole tables: leave out --quick")
    chosen = []
    for word in options.parts or PARTS:
        if not (names := [name for name in PARTS if f"{name}-".startswith(f"{word}-")]):
            parser.error(f"there is no part {word!r}; choose from {', '.join(PARTS)}")
        chosen += names
    options.parts = list(dict.fromkeys(chosen))
    return options


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except DmetError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("Stopped. The tables of the finished parts are above.")
