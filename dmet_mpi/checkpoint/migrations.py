"""The state in a checkpoint of any format, laid out as the present format has it.

Every checkpoint that a release has written must stay readable, and this file alone knows how their
states differ. `stored_settings.py` does the same for their settings.
"""

import re
from typing import Any

import numpy as np

from dmet_mpi.checkpoint.container import Reader
from dmet_mpi.checkpoint.records import Tree, nest
from dmet_mpi.common import Array

# For each format, how it renamed the arrays under state/ or under an impurity.
RENAMED_IN = {
    2: {
        r"(target|anchor|branches/.*|diis/.*)": r"update/\1",
        r"(bases/\d+)": r"\1/orbitals",
        r"chemical_potential/(.*)": r"search/\1",
    },
    3: {
        r"high_level/energy": r"high_level/totals/democratic",
        r"high_level/cumulant_energy": r"high_level/totals/cumulant",
        r"high_level/fragment_energies": r"high_level/shares/democratic",
        r"high_level/cumulant_fragment_energies": r"high_level/shares/cumulant",
        r"(\d+/coarse)/energy": r"\1/energies/democratic",
        r"(\d+/coarse)/cumulant_energy": r"\1/energies/cumulant",
    },
}
REGION = "-1"  # up to format 4, the index of an active region among the bases
ANCHORED = (
    "the fit was anchored to an earlier density, as its own minimum kept vanishing. The result is "
    "one of many self-consistent solutions; check it against other fragments"
)


def renamed(arrays: dict[str, Array], version: int) -> dict[str, Array]:
    for names in (names for since, names in RENAMED_IN.items() if since > version):
        for pattern, new in names.items():
            arrays = {re.sub(f"^{pattern}$", new, name): array for name, array in arrays.items()}
    return arrays


def state_of(reader: Reader) -> Tree:
    header, arrays = reader.header, renamed(reader.arrays("state/"), reader.version)
    records = {"iterations": [dict(each) for each in header["iterations"]]}
    state = nest(arrays | header.get("tuples", {}) | records)
    dmet = header["input"]["dmet"]
    if reader.version < 5:
        state["mean_field"]["warnings"] = header["mean_field_warnings"]
    if dmet.get("theory") or header["input"].get("active"):
        state = _as_local_state(state) if reader.version < 5 else state
        is_screened = dmet.get("weak_pairs") == "screened"
        return _without_distant(state, is_screened) if reader.version < 7 else state
    for record in state["iterations"]:
        record.setdefault("energies", {"democratic": record["energy"], "cumulant": None})
    # Format 1 could subtract a fixed anchor from f. The stored f has that in it, and is kept.
    if state.get("update", {}).pop("anchor", None) is not None:
        state["mean_field"]["warnings"] = [*state["mean_field"]["warnings"], ANCHORED]
    return state


def _as_local_state(old: Tree) -> Tree:
    """Up to format 4, `dmet.theory` kept its clusters as the bases of a DMET iteration. Until they
    were chosen, those held the sizes that a nearby calculation had handed on."""
    bases = {
        index: {"orbitals": basis["orbitals"], **basis["saved"]}
        for index, basis in old.get("bases", {}).items()
    }
    for record in old["iterations"]:
        record["gap"] = min(
            (x["gap"] for x in record["fits"] if x["gap"] is not None), default=None
        )
    state = {"mean_field": old["mean_field"], "iterations": old["iterations"][-1:]}
    is_chosen, region = any("fragment" in x for x in bases.values()), bases.pop(REGION, None)
    if is_chosen:
        clusters = {index: _with_solution(each) for index, each in bases.items()}
        terms = {"active": _with_roots(region)} if region else {}
        return state | {"clusters": clusters, "terms": terms}
    if not (first := next(iter(bases.values()), None)):
        return state
    guide = {"threshold": first["threshold"], "is_fixed": "is_fixed" in first, "sizes": bases}
    return state | {"guide": guide | {"terms": {"active": region} if region else {}}}


def _without_distant(state: Tree, is_screened: bool) -> Tree:
    """Up to format 6, the pairs beyond a domain had an energy of their own, from dipoles. Beside
    screened pairs it stayed at MP2, as the faint ones do, and the bar held five times its size."""
    for cluster in state.get("clusters", {}).values():
        distant = cluster.pop("distant", 0.0)
        cluster["faint"] = cluster.get("faint", 0.0) + distant * is_screened
        cluster["doubt"] = 5 * abs(distant)
    return state


def _with_solution(cluster: Tree) -> Tree:
    return cluster | ({"solution": cluster} if "tolerance" in cluster else {})


def _with_roots(region: Tree) -> Tree:
    text: Any = region.get("warnings", np.zeros(0, np.uint8))
    solution = region | {"warnings": text.tobytes().decode().splitlines()}
    cuts = {"cuts": region} if "sizes" in region else {}
    return region | cuts | ({"solution": solution} if "roots" in region else {})
