"""The parts of an interaction energy, against PySCF's Hartree-Fock with exact integrals."""

import json

import numpy as np
import pytest
from pyscf import gto

import dmet_mpi
from dmet_mpi.workflows import counterpoise

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")


def frozen_parts(atoms, spins):
    """Electrostatics and exchange of the first two atoms with the others."""
    whole = gto.M(atom="; ".join(atoms), basis="6-31g", spin=sum(spins), verbose=0).UHF()
    monomers = []
    for own, spin in zip((range(2), range(2, 4)), spins, strict=True):
        rows = [each if k in own else f"ghost-{each}" for k, each in enumerate(atoms)]
        monomers.append(
            gto.M(atom="; ".join(rows), basis="6-31g", spin=spin, verbose=0).UHF().run()
        )
    first, second = (each.make_rdm1() for each in monomers)
    between = np.vdot(first, whole.get_k(dm=second))
    apart = whole.energy_tot(first + second) + between
    joined = [np.hstack([x.mo_coeff[s][:, x.mo_occ[s] > 0] for x in monomers]) for s in (0, 1)]
    density = np.array([c @ np.linalg.solve(c.T @ whole.get_ovlp() @ c, c.T) for c in joined])
    return apart - sum(each.e_tot for each in monomers), whole.energy_tot(density) - apart


@pytest.mark.parametrize(
    ("atoms", "spins"),
    [
        # A centre of inversion, so that one monomer's run stands for both.
        (["F 0.9 0.9 0", "H 0.1 1.3 0.2", "F -0.9 -0.9 0", "H -0.1 -1.3 -0.2"], [0, 0]),
        (["Be 0 0 0", "H 0 0 1.34", "H 0.3 2.3 0", "H 0 3 0"], [1, 0]),
    ],
)
def test_the_frozen_monomers(atoms, spins):
    system = {"kind": "molecule", "atoms": "; ".join(atoms), "basis": "6-31g", "spin": sum(spins)}
    system |= {"monomers": [[0, 1], [2, 3]], "monomer_spins": spins}
    result = dmet_mpi.run({"system": system, "dmet": {"theory": "mp2"}})
    parts = result.interaction["decomposition"]
    found = parts["electrostatics"], parts["exchange"]
    assert found == pytest.approx(frozen_parts(atoms, spins), abs=1e-4)  # the fit's error
    assert parts["polarisation"] < 0
    assert sum(parts.values()) == pytest.approx(result.interaction_energy)


def test_distant_atoms_attract_each_other_by_dispersion_alone():
    """So it is all of MP2's interaction energy, which is found in another way."""
    system = {"kind": "molecule", "atoms": "Be 0 0 0; He 0 0 6", "basis": "aug-cc-pvdz"}
    tables = {"system": system | {"monomers": [[0], [1]]}, "dmet": {"theory": "mp2"}}
    interaction = dmet_mpi.run(tables, overrides=["dmet.accuracy=exact"]).interaction
    expected = interaction["parts"]["mp2"]
    assert interaction["decomposition"]["dispersion"] == pytest.approx(expected, rel=0.05)


def test_radicals_are_coupled_as_the_whole_is():
    """Two hydrogen atoms of opposite spins have no exchange."""
    system = {"kind": "molecule", "atoms": "H 0 0 0; H 0 0 0.74", "basis": "6-31g"}
    system |= {"monomers": [[0], [1]], "monomer_spins": [1, 1]}
    parts = dmet_mpi.run({"system": system, "dmet": {"theory": "mp2"}}).interaction["decomposition"]
    assert parts["exchange"] == pytest.approx(0, abs=1e-10)


def test_a_job_that_ends_during_the_analysis_keeps_its_binding_energy(tmp_path, monkeypatch):
    def stop(*arguments):
        raise KeyboardInterrupt

    system = {"kind": "molecule", "atoms": "He 0 0 0; He 0 0 2", "basis": "6-31g"}
    tables = {"system": system | {"monomers": [[0], [1]]}, "dmet": {"theory": "mp2"}}
    expected = dmet_mpi.run(tables).interaction_energy
    monkeypatch.setattr(counterpoise, "decomposition", stop)
    with pytest.raises(KeyboardInterrupt):
        dmet_mpi.run(tables, output=tmp_path)
    record = json.loads((tmp_path / "results.json").read_text())
    assert (record["status"], record["interaction_energy"]) == ("stopped", pytest.approx(expected))
