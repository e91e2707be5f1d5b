"""One measurement: `python -m benchmarks.worker JOB.json ANSWER.json`, in a scratch folder."""

import json
import resource
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import scipy.sparse.linalg  # noqa: F401  (only large fits import it, so no warm-up would)

import dmet_mpi
from benchmarks import binding, solids, theory
from benchmarks.cases import ONE_SHOT, Tables, changed, warm_up
from benchmarks.libraries import RACES
from benchmarks.measure import LONG, Record
from dmet_mpi.errors import DmetWarning
from dmet_mpi.parallel.launch import launched, world


def dmet(tables: Tables, files: bool = False) -> Record:
    """A whole run, from reading the input to the result, after a warm-up for the imports."""
    dmet_mpi.run(warm_up(tables), output="warm-up" if files else None)
    result, clocks = timed(lambda: dmet_mpi.run(tables, output="run" if files else None))
    kept = ("timings", "impurities")
    return clocks | {
        "energy": result.energy_per_site or result.energy,
        "converged": result.converged,
        "n_iterations": result.n_iterations,
        "verdict": result.verdict,
        "orbitals": max(each["orbitals"] for each in result.iterations[-1]["impurities"]),
        "input": {name: result.input[name] for name in ("solver", "dmet")},
        "iterations": [
            {key: each[key] for key in kept} | {"steps": sum(fit["steps"] for fit in each["fits"])}
            for each in result.iterations
        ],
    }


def job(tables: Tables) -> Record:
    """A run with its files, as from the command line, and the memory that the ranks took."""
    result, comm = dmet_mpi.run(tables, output="run"), world()
    peaks = comm.allgather(peak_memory()) if comm else [peak_memory()]
    return {
        "energy": result.energy_per_site or result.energy,
        "double_occupancy": np.mean((result.observables or {}).get("double_occupancy") or np.nan),
        "correlation": result.energy - result.mean_field_energy,
        "phases": result.phases,
        "wall": sum(phase["seconds"] for phase in result.phases.values()),
        "memory": max(peaks),
        "all_memory": sum(peaks),
        "bar": result.error_estimate,
        "converged": result.converged,
        "moment": result.observables and result.observables["staggered_magnetization"],
        "pairing": result.observables and result.observables["pairing"],
        "limit_error": result.extrapolation and result.extrapolation["error"],
        "interaction": (x := result.interaction)
        and [
            result.interaction_energy,
            x["error_estimate"],
            x["parts"]["mean_field"] + x["parts"]["mp2"],
        ],
        "dipole": result.observables and result.observables["dipole"],
        "excitation": result.excited
        and [result.excitation_energies[0], result.excited["error_estimates"][0]],
        "excited_cluster": result.excited and result.excited["cluster"][0],
        "domain": max((len(each.get("domain") or ()) for each in result.clusters or ()), default=0),
    }


def _peer() -> Any:
    # Vayesta reads the command line as it is imported: no log, on the terminal or in a file.
    sys.argv[1:] = ["--quiet", "--no-mpi", "--log", "", "--errlog", ""]
    from benchmarks import peer

    return peer


def _warm(work: Callable[[Tables], Record], tables: Tables) -> Record:
    work(warm_up(tables))
    result, clocks = timed(lambda: work(tables))
    return clocks | dict(result)


def vayesta(tables: Tables, tuned: bool) -> Record:
    return _warm(partial(_peer().run, tuned=tuned), tables)


def save_problem(tables: Tables, path: str) -> Record:
    """Store the first iteration's fit of the alpha spin, in the layout of tests/reference/fits."""
    result = dmet_mpi.run(changed(tables, ONE_SHOT))
    rdm1, fragments = result.rdm1[0], np.array(result.fragments)
    n_occupied = tables["system"]["electrons"] // 2
    rdm1 = rdm1 + np.eye(len(rdm1)) * (n_occupied - np.trace(rdm1)) / len(rdm1)
    blocks = [rdm1[np.ix_(fragment, fragment)] for fragment in fragments]
    np.savez(path, fock=result.fock[0], blocks=blocks, fragments=fragments, n_occupied=n_occupied)
    return {}


def fit(path: str, methods: list[str], repeats: int) -> Record:
    """Cold fits of a stored problem, by method. A method is repeated while that is cheap."""
    with np.load(path) as stored:
        problem = {name: stored[name] for name in ("fock", "blocks", "fragments", "n_occupied")}
    dmet_mpi.fit_density(np.diag([0.0, 1.0]), [[[0.3]], [[0.7]]], [[0], [1]], 1)  # the imports
    return {method: _fit(problem, method, repeats) for method in methods}


def _fit(problem: dict[str, Any], method: str, repeats: int) -> Record:
    seconds: list[float] = []
    while len(seconds) < repeats and sum(seconds) < LONG / 5:
        result, clocks = timed(lambda: dmet_mpi.fit_density(**problem, method=method))
        seconds.append(clocks["cpu"])
    density, occupations = result.density, result.occupations
    return clocks | {
        "cpu": median(seconds),
        "steps": result.steps,
        "verdict": result.verdict,
        "mismatch": result.mismatch,
        "objective": result.objective,
        "idempotency": np.abs(density @ density - density).max(),
        "softness": np.abs(occupations - occupations.round()).max(),
    }


def race(name: str, repeats: int) -> Record:
    """The median CPU times of our code and PySCF's, which take turns while that is cheap."""
    times: list[list[float]] = []
    while len(times) < repeats and np.sum(times) < LONG / 2:
        (ours, first), (theirs, second) = map(timed, RACES[name][0]())
        times.append([first["cpu"], second["cpu"]])
    medians = dict(zip(("ours", "theirs"), np.median(times, axis=0), strict=True))
    return medians | {"difference": abs(ours - theirs)}


def timed(work: Callable[[], Any]) -> tuple[Any, Record]:
    """The result of `work`, and its clocks. CPU time counts every thread of the process."""
    modules, wall, cpu = set(sys.modules), time.perf_counter(), time.process_time()
    result = work()
    return result, {
        "cpu": time.process_time() - cpu,
        "wall": time.perf_counter() - wall,
        "memory": peak_memory(),
        "imported": sorted(sys.modules.keys() - modules),
    }


def peak_memory() -> int:
    """The largest resident size of this process so far, in bytes."""
    status = Path("/proc/self/status")  # on Linux, getrusage starts from the parent's peak
    for line in status.read_text().splitlines() if status.exists() else ():
        if line.startswith("VmHWM:"):
            return 1024 * int(line.split()[1])
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


TASKS: dict[str, Callable[..., Record]] = {
    "dmet": dmet,
    "job": job,
    "vayesta": vayesta,
    "theory": theory.ours,
    "interaction": binding.ours,
    "whole_triples": theory.whole_triples,
    "lno": theory.lno,
    "fitted_ewf": lambda **arguments: _peer().fitted_ewf(**arguments),
    "rates": theory.rates,
    "whole_crystal": solids.whole,
    "crystal_ewf": lambda **arguments: _peer().crystal_ewf(**arguments),
    "save_problem": save_problem,
    "fit": fit,
    "race": race,
}


def main() -> None:
    job_path, answer_path = map(Path, sys.argv[1:])
    asked = json.loads(job_path.read_text())
    warnings.simplefilter("ignore", DmetWarning)  # the tables show convergence and verdicts
    answer = TASKS[asked["task"]](**asked["arguments"])
    if launched()[1] == 0:
        answer_path.write_text(json.dumps(answer))


if __name__ == "__main__":
    main()
