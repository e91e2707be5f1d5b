"""Psi4's DLPNO-CCSD(T) for a counterpoise-corrected interaction energy, or its DLPNO-MP2.

This runs under Psi4's own Python, and imports nothing of ours:
`PYTHON -m benchmarks.psi4_peer JOB.json ANSWER.json`.
"""

import json
import sys
import time
from pathlib import Path

import psi4


def _prepare(basis: str, level: str) -> None:
    psi4.core.set_output_file("psi4.out")
    psi4.set_memory("8 GB")
    psi4.set_num_threads(1)
    options = {"basis": basis, "scf_type": "df", "freeze_core": True, "pno_convergence": level}
    psi4.set_options(options)


def mp2(atoms: str, basis: str) -> dict[str, float]:
    _prepare(basis, "normal")
    psi4.geometry(f"{atoms}\nsymmetry c1")
    energy, reference = psi4.energy("scf", return_wfn=True)
    began = time.perf_counter()
    correlation = psi4.energy("dlpno-mp2", ref_wfn=reference) - energy
    return {"correlation": correlation, "after": time.perf_counter() - began}


def interaction(monomers: list[str], basis: str, level: str) -> dict[str, float]:
    _prepare(basis, level)
    whole = psi4.geometry("\n--\n".join(monomers) + "\nsymmetry c1\nno_reorient\nno_com")
    parts = whole, whole.extract_subsets(1, 2), whole.extract_subsets(2, 1)
    together, *apart = (psi4.energy("dlpno-ccsd(t)", molecule=each) for each in parts)
    return {"interaction": float(together - sum(apart))}


if __name__ == "__main__":
    job, answer = map(Path, sys.argv[1:])
    arguments = json.loads(job.read_text())["arguments"]
    answer.write_text(json.dumps((interaction if "monomers" in arguments else mp2)(**arguments)))
