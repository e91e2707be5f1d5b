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
    "scratch",
    "numerics",
    "fitting",
    "symmetry",
    "integrals",
    "solvers",
    "orbitals",
    "mean_field",
    "systems",
    "embedding",
    "parallel",
    "dmet",
    "input",
    "output",
    "driver",
    "api",
    "calculator",
    "cli",
    "__init__",
    "__main__",
]
ONLY_IN = {
    "mpi4py": {"parallel"},
    "h5py": {"output"},
    "matplotlib": {"output"},
    "pyscf": {"input", "symmetry", "integrals", "solvers", "orbitals", "mean_field", "systems"},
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


def test_only_the_driver_and_the_entry_points_know_the_schema():
    users = {
        path.relative_to(PACKAGE).parts[0]
        for path in PACKAGE.rglob("*.py")
        if any(name[:2] == ["dmet_mpi", "input"] for name in imported(path))
    }
    assert users == {"input", "driver", "api.py", "calculator.py", "cli.py"}
