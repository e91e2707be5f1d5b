"""Basis sets and ECPs from files that PySCF writes, against PySCF's own molecule."""

import pytest
from pyscf import gto, scf
from pyscf.gto.basis.parse_nwchem import convert_basis_to_nwchem, convert_ecp_to_nwchem

import dmet_mpi
from dmet_mpi.input import load_input

SP = """# 6-31G of carbon's valence alone, with Fortran's exponents
BASIS "ao basis" SPHERICAL PRINT
h    s
  0.1D+01   1.0
C    S
  3047.5249  1.0
C    SP
  7.8682724  -0.1193324  0.0689991
  0.5442493   1.1434564  0.7443083
END
"""


def tables(atoms, **system):
    system = {"kind": "molecule", "atoms": atoms, **system}
    return {"system": system, "dmet": {"accuracy": "loose"}, "solver": {"method": "hf"}}


def test_a_file_with_an_ecp_gives_the_energy_of_the_name(tmp_path):
    atoms, file = "Cl 0 0 0; H 0 0 1.3", tmp_path / "own.nw"
    shells = [convert_basis_to_nwchem(s, gto.basis.load("lanl2dz", s)) for s in ("Cl", "H")]
    ecp = convert_ecp_to_nwchem("Cl", gto.basis.load_ecp("lanl2dz", "Cl"))
    file.write_text("\r\n".join(["BASIS", *shells, "END", "ECP", ecp, "END"]), "utf-16")
    expected = scf.RHF(gto.M(atom=atoms, basis="lanl2dz", ecp={"Cl": "lanl2dz"}, verbose=0)).run()
    result = dmet_mpi.run(tables(atoms, basis=file, ecp=file))
    assert result.energy == pytest.approx(expected.e_tot, abs=1e-6)
    with pytest.raises(dmet_mpi.InputError, match='made for an ECP; set ecp = "own.nw"'):
        load_input(tables(atoms, basis=file))


def test_sp_shells_beside_a_name(tmp_path):
    (tmp_path / "c.nw").write_text(SP)
    basis = {"default": tmp_path / "c.nw", "O": "sto-3g"}
    (calculation,) = load_input(tables("C 0 0 0; O 0 0 1.1", basis=basis)).calculations
    assert calculation.data.basis["C"][1:] == [
        [0, [7.8682724, -0.1193324], [0.5442493, 1.1434564]],
        [1, [7.8682724, 0.0689991], [0.5442493, 0.7443083]],
    ]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("3047.5249", "__import__('os').getpid()", "line 6.*plain numbers"),
        ("3047.5249", "3047,5249", "line 6"),
        ("3047.5249", "-1", "line 6.*positive exponent"),
        ("1.1434564", "", "line 9.*as many coefficients"),
        ("C    SP", "C    Q", "line 7.*no shell"),
        ("END", "", "line 2.*cut short"),
        ("END", "END\nBASIS", "line 11.*second basis"),
        ("C ", "N ", "no functions for C"),
    ],
)
def test_a_fault_names_its_line(old, new, message, tmp_path):
    (tmp_path / "c.nw").write_text(SP.replace(old, new))
    with pytest.raises(dmet_mpi.InputError, match=f"system.basis: c.nw.*{message}"):
        load_input(tables("C 0 0 0", basis=tmp_path / "c.nw"))
