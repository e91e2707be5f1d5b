"""Imports run one way, as docs/development.md draws them."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "dmet_mpi"

# Each part may import the parts before it.
ORDER = [
    "version",
    "errors",
    "common",
    "fermi",
    "pulay",
    "fitting",
    "solvers",
    "settings",
    "systems",
    "embedding",
    "state",
    "convergence",
    "loop",
    "diagnosis",
    "plan",
    "result",
    "parallel",
    "storage",
    "report",
    "service",
    "job",
    "scan",
    "application",
    "api",
    "cli",
    "__init__",
    "__main__",
]
ONLY_IN = {
    "mpi4py": {"parallel"},
    "h5py": {"storage"},
    "matplotlib": {"report"},
    "pyscf": {"settings", "systems", "solvers"},
    "block2": {"solvers"},
    "pyblock2": {"solvers"},
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize(
    "part", sorted({p.relative_to(PACKAGE).parts[0] for p in PACKAGE.rglob("*.py")})
)
def test_imports_run_one_way(part):
    name = part.removesuffix(".py")
    for path in [PACKAGE / part] if part != name else (PACKAGE / part).rglob("*.py"):
        for top, *rest in imported(path):
            if top == "dmet_mpi":
                assert ORDER.index(rest[0]) <= ORDER.index(name), f"{path.name} imports {rest[0]}"
            assert name in ONLY_IN.get(top, {name}), f"{path.name} imports {top}"
