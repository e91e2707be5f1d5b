"""Disturbs a real job from outside the product. Python loads this when it is on PYTHONPATH.

FAULTS holds a JSON list, which `jobs.faulty` builds. Each entry wraps one function, and acts just
before its `call`-th call (every call if None) on `rank` (every rank if None).
"""

import json
import os
import pkgutil
import resource
import shutil
import signal
import sys
import threading
import time
from pathlib import Path

from dmet_mpi.errors import InputError
from dmet_mpi.parallel.launch import launched

RANK = launched()[1]


def note(name, text=""):
    with open(f"{name}.{RANK}", "a") as file:
        file.write(f"{text}\n")


def note_pid(name):
    note(name, os.getpid())


def fail(message):
    raise RuntimeError(message)


def refuse(message):
    raise InputError(message)


def send(name):
    signal.raise_signal(signal.Signals[name])


def limit_files(size):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


def fill_disk(path):
    """For a small tmpfs. Leaves room for the log, but not for a checkpoint."""
    Path(path).write_bytes(bytes(shutil.disk_usage(Path(path).parent).free - 20_000))


def freeze(delay):
    """Stop dead, at once or wherever this rank is after `delay` seconds, for the test to kill."""
    if delay:
        threading.Timer(delay, freeze, [0]).start()
    else:
        note("frozen")
        os.kill(os.getpid(), signal.SIGSTOP)
        os.kill(os.getpid(), signal.SIGKILL)  # Open MPI wakes stopped ranks when another one dies


def wait_for(name):
    while not Path(name).exists():
        time.sleep(0.02)


def block(until):
    """One long step that reports no progress, until a file of this name exists."""
    note("blocked")
    wait_for(until)


def broadcast(name):
    """Wait within MPI for ever, as a library does that expects the other ranks to join it."""
    from mpi4py import MPI

    Path("pid").write_text(str(os.getpid()))
    Path("pid").rename(f"{name}.{RANK}")
    MPI.COMM_WORLD.bcast(None, root=1)


def await_signal(restarts):
    """Outlast the first allocations of a Slurm job: go on only when a stop is asked for."""
    if int(os.environ.get("SLURM_RESTART_COUNT", 0)) < restarts:
        came, handler = [], signal.getsignal(signal.SIGUSR1)
        signal.signal(signal.SIGUSR1, lambda *details: came.append(handler(*details)))
        note("waiting")
        from dmet_mpi.parallel.signals import FILE_INTERVAL

        files = [sys.argv[k + 1] for k, word in enumerate(sys.argv) if word == "--stop-file"]
        while not came and not any(map(os.path.exists, files)):
            time.sleep(0.02)
        time.sleep(FILE_INTERVAL * len(files))


def install(target, action, argument, call):
    owner_name, name = target.rsplit(".", 1)
    owner = pkgutil.resolve_name(owner_name)
    original, calls = getattr(owner, name), []

    def disturbed(*arguments, **options):
        calls.append(None)
        if action == "note_end":  # counts only the calls that were not interrupted
            result = original(*arguments, **options)
            note(argument)
            return result
        if call in (None, len(calls)):
            globals()[action](argument)
        return original(*arguments, **options)

    setattr(owner, name, disturbed)


for *fault, rank in json.loads(os.environ.get("FAULTS", "[]")):
    if rank in (None, RANK):
        install(*fault)
