"""Imports run one way, as docs/development.md draws them."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "dmet_mpi"

# Each part may import the parts before it.
ORDER = [
    *("version", "errors", "common", "spelling", "scratch", "numerics", "parallel", "fitting"),
    *("symmetry", "integrals", "solvers", "orbitals", "mean_field", "systems", "embedding"),
    *("checkpoint", "input", "report", "method", "properties", "dmet", "local_cc", "active"),
    *("excited", "structure", "driver"),
    *("workflows", "api", "calculator", "cli", "__init__", "__main__"),
]
ONLY_IN = {
    "mpi4py": {"parallel"},
    "h5py": {"checkpoint"},
    "matplotlib": {"report"},
    "pyscf": {"input", "symmetry", "integrals", "solvers", "orbitals", "mean_field", "systems"}
    | {"structure"},
    "geometric": {"structure"},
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


def test_the_two_methods_know_nothing_of_each_other_and_the_ranks_nothing_of_physics():
    def parts_used_by(part):
        names = (name for path in (PACKAGE / part).rglob("*.py") for name in imported(path))
        return {name[1] for name in names if name[0] == "dmet_mpi"}

    assert "dmet" not in parts_used_by("local_cc") | parts_used_by("active")
    assert parts_used_by("parallel") == {"parallel", "errors", "common", "numerics"}
