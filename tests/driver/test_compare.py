"""Differences of energies, against those of runs that cut nothing."""

import pytest

import dmet_mpi
from dmet_mpi.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")


def chain(bend, accuracy="loose", theory="ccsd(t)"):
    atoms = (
        f"H {bend * (i - 9) * (i > 9)} {0.2 * (i % 3)} {1.1 * i - 0.3 * (i % 2)}" for i in range(12)
    )
    system = {"kind": "molecule", "atoms": "; ".join(atoms), "basis": "6-31g"}
    return {"system": system, "dmet": {"theory": theory, "accuracy": accuracy}}


def test_the_bar_of_a_difference_holds_and_is_below_those_of_its_terms(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr("dmet_mpi.embedding.theory.selection.WORTH_OF_WHOLE", 0)
    folders = [tmp_path / "bent", tmp_path / "straight"]
    runs = [dmet_mpi.run(chain(b), output=f) for b, f in zip((0.05, 0), folders, strict=True)]
    exact = [dmet_mpi.run(chain(b, "exact")).energy for b in (0.05, 0)]
    found = dmet_mpi.compare([(1, runs[0]), (-1, runs[1])])
    assert (
        abs(found.energy - (exact[0] - exact[1]))
        < found.error_estimate
        < runs[0].error_estimate / 2
    )
    assert found == dmet_mpi.compare({folders[0]: 1, folders[1]: -1})
    assert found.kj_per_mol == pytest.approx(4.184 * found.kcal_per_mol)
    assert found.kj_per_mol == pytest.approx(2625.5 * found.energy)

    first, second = map(str, folders)
    for words, factor in (([first, second], 1), (["-2", second, "+2", first], 2)):
        assert main(["compare", *words]) == 0
        line = (
            f"{factor * found.kcal_per_mol:.3f} +- {factor * found.error_kcal_per_mol:.2g} kcal/mol"
        )
        assert line in capsys.readouterr().out
    assert main(["plot", first]) == 0 and (folders[0] / "convergence.png").exists()
    for words, message in (
        ([first], "coefficient"),
        ([first, "1"], "must follow"),
        ([first, "none"], "cannot read"),
    ):
        assert main(["compare", *words]) == 2 and message in capsys.readouterr().err


def test_runs_of_different_theories_are_refused():
    runs = [dmet_mpi.run(chain(0, theory=theory)) for theory in ("mp2", "ccsd")]
    with pytest.raises(dmet_mpi.InputError, match="differ in dmet.theory"):
        dmet_mpi.compare(zip((1, -1), runs, strict=True))
