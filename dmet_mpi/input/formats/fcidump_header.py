"""The Fortran namelist at the top of a FCIDUMP file."""

import re
from dataclasses import dataclass
from typing import TextIO

from dmet_mpi.errors import InputError
from dmet_mpi.input import limits
from dmet_mpi.input.findings import Findings
from dmet_mpi.spelling import TYPOGRAPHY, number, quoted
from dmet_mpi.systems.electrons import split_electrons

_LONGEST = 200_000
_END = re.compile(r"/|[&$]\s*+END|[&$]\s*+$")
_PAIR = re.compile(r"(?<!\w)(\w++)\s*+=\s*+([^\s,]*+)")
_SPIN_DEPENDENT = "has spin-dependent orbitals; write it from restricted (RHF or ROHF) ones"
_NOT_HERMITIAN = "is not Hermitian (transcorrelated), which the solvers cannot treat"
_COMPLEX = "has complex integrals; only real ones can be treated"
_REFUSED = {
    "UHF": _SPIN_DEPENDENT,
    "IUHF": _SPIN_DEPENDENT,
    "ST": _NOT_HERMITIAN,
    "III": _NOT_HERMITIAN,
    "TREL": _COMPLEX,
    "COMPLEX": _COMPLEX,
}


@dataclass(frozen=True)
class Header:
    norb: int
    nelec: tuple[int, int]
    n_lines: int
    general: bool  # no integral stands for its permutations


def read_header(stream: TextIO) -> Header:
    """Read up to the line that closes the header. Keys that do not matter here are ignored."""
    text, n_lines = _namelist(stream)
    pairs = _PAIR.findall(text)
    findings = Findings()
    switched_on = {key: value for key, value in pairs if not re.fullmatch(r"0+|\.?F.*", value)}
    for key, value in switched_on.items():
        if key in _REFUSED:
            findings.faults.append(f"{quoted(f'{key}={value}')}: the Hamiltonian {_REFUSED[key]}")
    with findings.collect():
        norb, electrons = _integer(pairs, "NORB"), _integer(pairs, "NELEC")
        if not 1 <= norb <= limits.FCIDUMP_ORBITALS:
            raise InputError(f"NORB={norb}: must be from 1 to the limit, {limits.FCIDUMP_ORBITALS}")
        spin = _integer(pairs, "MS2", default=electrons % 2)
        nelec = split_electrons(electrons, spin, norb, ("NELEC", "MS2"))
    findings.raise_faults()
    return Header(norb, nelec, n_lines, "IGENERAL" in switched_on)


def _namelist(stream: TextIO) -> tuple[str, int]:
    parts: list[str] = []
    length = n_lines = 0
    while length < _LONGEST and (line := stream.readline(_LONGEST)):
        length, n_lines = length + len(line), n_lines + 1
        code = re.split("[!#]", line.translate(TYPOGRAPHY), maxsplit=1)[0].strip().upper()
        if not code:
            continue
        if not parts and not re.match(r"[&$]\s*FCI|NORB", code):
            raise InputError(f"line {n_lines}: a FCIDUMP begins with &FCI, not {quoted(code)}")
        code = re.sub(r"""'[^']*+'|"[^"]*+\"""", "''", code)  # a quoted path may hold a slash
        end = _END.search(code)
        parts.append(code[: end.start()] if end else code)
        if end:
            return " ".join(parts), n_lines
    raise InputError("needs a header from &FCI to &END or /" if parts else "is empty")


def _integer(pairs: list[tuple[str, str]], key: str, default: int | None = None) -> int:
    values = {number(value) for name, value in pairs if name == key}
    if not values and default is not None:
        return default
    if not values:
        raise InputError(f"the header lacks {key}")
    value = values.pop()
    if values or value is None or not value.is_integer() or abs(value) > limits.MAGNITUDE:
        raise InputError(f"{key} needs one whole number, of at most {limits.MAGNITUDE:.0e}")
    return int(value)
