"""The command line. Heavy imports wait until signals and threads are set up."""

import argparse
import contextlib
import io
import os
import re
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from dmet_mpi.errors import DmetError, Stopped, unexpected
from dmet_mpi.parallel.launch import abort, launched, world
from dmet_mpi.parallel.signals import WHILE_SAVING, WITHIN_A_STEP, StopRequest
from dmet_mpi.parallel.threads import Threads
from dmet_mpi.report.log import say
from dmet_mpi.version import __version__

EXIT_CODES = {"checked": 0, "converged": 0, "failed": 1, "not converged": 3}
CHECK_SECONDS = 0.8  # for each of the frames, the points and the plans of a long input
EPILOG = """\
examples:
  mpirun -n 4 python -m dmet_mpi input.toml --restart
  python -m dmet_mpi input.toml --set system.U=4 --output u4.out
  python -m dmet_mpi plot input.out      draw a finished or running calculation
  python -m dmet_mpi compare 1 dimer.out -2 water.out      an energy difference

exit codes: 0 converged or one-shot done, 1 failure, 2 bad input or launch,
3 not converged, 75 stopped and restartable (signal, --max-time or --stop-file)"""


def main(arguments: Sequence[str] | None = None) -> int:
    """Only the rank that reports exits with the job's code, which every launcher passes on.

    Another rank's code could make the launcher kill this one before it is heard.
    """
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    reports = launched()[1] == 0
    if arguments[:1] == ["plot"]:
        return _plot(_parse(_plot_parser(), arguments[1:], reports).folder) if reports else 0
    if arguments[:1] == ["compare"]:
        return _compare(_parse(_compare_parser(), arguments[1:], reports).terms) if reports else 0
    stop, threads = StopRequest(), Threads()
    stop.listen()
    options = _parse(_run_parser(), arguments, reports)
    threads.start_single()
    if options.max_time is not None:
        stop.limit(options.max_time)
    stop.file = options.stop_file if reports else None
    stop.enforce(_give_up)
    # The other ranks cannot tell whether the root is saving, so they leave the first word to it.
    with stop.patience(WITHIN_A_STEP if reports else WHILE_SAVING + WITHIN_A_STEP):
        try:
            with stop.deferred():
                comm = world()
        except DmetError as error:
            # A launcher that states no size leaves the mismatch for the other ranks to notice.
            code = _report(error) if reports or launched()[0] is None else 0
        else:
            code = _run(options, comm, stop, threads)
    stop.done()
    _settle_output()
    return code


def _give_up(reason: str) -> None:
    abort(_report(Stopped(reason)))


def _run(options: argparse.Namespace, comm: Any, stop: StopRequest, threads: Threads) -> int:
    from dmet_mpi.input import load_input
    from dmet_mpi.input.deadline import Deadline
    from dmet_mpi.parallel.executor import Executor
    from dmet_mpi.parallel.worker import Worker
    from dmet_mpi.workflows.execute import Request, execute

    # A restart is checked against the whole input.
    deadline = Deadline(CHECK_SECONDS) if options.check and not options.restart else Deadline()
    request = Request(
        read=partial(load_input, options.input, options.set, deadline),
        deadline=deadline,
        output=options.output or Path(f"{options.input.stem}.out"),
        restart=options.restart,
        overwrite=options.overwrite,
        check=options.check,
        ranks=options.ranks,
        node_cores=options.node_cores,
        node_memory=options.node_memory,
        verbose=True,
        forces=options.forces,
    )
    executor = Executor[Worker](comm, stop, may_abort=True)
    try:
        code = EXIT_CODES[execute(request, executor, threads).status]
    except Exception as raised:
        error = (
            raised if isinstance(raised, DmetError) else unexpected(raised, f"rank {executor.rank}")
        )
        alone = executor.stuck or (executor.rank > 0 and error is not raised)
        code = _report(error) if executor.rank == 0 or alone else 0
        if alone:
            abort(code)
    return 0 if executor.rank else code


def _plot(folder: Path) -> int:
    from dmet_mpi.report.plots.draw import draw_folder

    try:
        print(*draw_folder(folder), sep="\n")
    except DmetError as error:
        return _report(error)
    return 0


def _compare(words: Sequence[str]) -> int:
    from dmet_mpi.properties.comparison import compare, terms_of

    try:
        print(*compare(terms_of(words)).lines(), sep="\n")
    except DmetError as error:
        return _report(error)
    return 0


def _report(error: DmetError) -> int:
    if isinstance(error, Stopped):
        say(f"\nThe run was {error}. Continue with --restart.\n", sys.stdout)
    else:
        say("".join(f"error: {line}\n" for line in str(error).splitlines()), sys.stderr)
    return error.exit_code


def _settle_output() -> None:
    """Python ends with code 120 if its last flush meets a closed pipe or a full disk."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _parse(
    parser: argparse.ArgumentParser, arguments: list[str], reports: bool
) -> argparse.Namespace:
    """Every rank parses and exits alike, but only one prints help or a complaint."""
    if reports:
        return parser.parse_args(arguments)
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        try:
            return parser.parse_args(arguments)
        except SystemExit:
            sys.exit(0)


def _run_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="dmet-mpi",
        description="Density matrix embedding for molecules, lattices and solids.",
        epilog=EPILOG,
        allow_abbrev=False,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("input", type=Path, help="the TOML input file")
    add("--output", type=Path, metavar="DIR", help="the output folder (default: <input stem>.out)")
    earlier = parser.add_mutually_exclusive_group().add_argument
    earlier("--restart", action="store_true", help="continue from the checkpoint, if there is one")
    earlier("--overwrite", action="store_true", help="discard an earlier run in the output folder")
    add("--check", action="store_true", help="validate, show sizes and useful ranks; solve nothing")
    add("--ranks", type=_ranks, metavar="N", help="with --check: plan the nodes for N ranks")
    add("--node-cores", type=_ranks, metavar="N", help="with --check: a node's cores")
    add("--node-memory", type=_gigabytes, metavar="GB", help="with --check: a node's memory")
    add("--forces", action="store_true", help="also compute the forces, by central differences")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="override an input key")
    add("--max-time", type=_seconds, metavar="HH:MM:SS", help="save and stop before this wall time")
    add("--stop-file", type=Path, metavar="FILE", help="save and stop once this file exists")
    add("--version", action="version", version=f"dmet_mpi {__version__}")
    return parser


def _plot_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="dmet-mpi plot", description="Draw a calculation as PNG files."
    )
    parser.add_argument("folder", type=Path, metavar="DIR", help="an output folder")
    return parser


def _compare_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="dmet-mpi compare",
        description="Print a difference of energies from dmet.theory, with its error bar.",
        epilog="as in `1 dimer.out -2 water.out`; two folders alone give the first less the second",
    )
    parser.add_argument("terms", nargs="+", metavar="COEFFICIENT DIR", help="output folders")
    return parser


def _gigabytes(text: str) -> float:
    """In bytes."""
    found = re.fullmatch(r"(\d*\.?\d+) ?(GB?)?", text, re.I)
    if not found or not 0 < float(found[1]) < 10_000:  # a larger number is meant in megabytes
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of gigabytes below 10,000")
    return 1e9 * float(found[1])


def _ranks(text: str) -> int:
    if not re.fullmatch(r"[1-9]\d{0,4}", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 to 99,999")
    return int(text)


def _seconds(text: str) -> float:
    match = re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d?):(\d\d?(?:\.\d+)?)", text.strip())
    if not match:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form HH:MM:SS or D-HH:MM:SS")
    days, hours, minutes, seconds = (float(part or 0) for part in match.groups())
    return ((24 * days + hours) * 60 + minutes) * 60 + seconds
