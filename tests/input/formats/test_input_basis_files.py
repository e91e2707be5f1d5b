"""Basis sets and ECPs from files that PySCF writes, against PySCF's own molecule."""

import basis_set_exchange
import pytest
from basis_set_exchange.readers import read_formatted_basis_str
from pyscf import gto, scf
from pyscf.gto.basis.parse_nwchem import convert_basis_to_nwchem, convert_ecp_to_nwchem
from scipy.linalg import eigvalsh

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
    source = tables("C 0 0 0; O 0 0 1.1", basis=basis, check_basis=False)  # carbon has no 1s
    (calculation,) = load_input(source).calculations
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


@pytest.mark.parametrize(
    "text",
    [
        convert_basis_to_nwchem("H", [[0, [1.0, 1.0]]]),  # as PySCF writes it, without BASIS
        "BASIS\nH S\n  1 1\nEND",
        "BASIS\nH S  # valence\n  1.0 1.0\nEND",
    ],
)
def test_ordinary_files_that_the_library_cannot_read(text, tmp_path):
    """Once basis_set_exchange reads these, its reader can replace ours."""
    with pytest.raises(RuntimeError):
        read_formatted_basis_str(text, "nwchem")
    (tmp_path / "h.nw").write_text(text)
    found = load_input(tables("H 0 0 0; H 0 0 1", basis=tmp_path / "h.nw"))
    assert found.calculations[0].data.basis["H"] == [[0, [1.0, 1.0]]]


@pytest.mark.parametrize(
    ("symbol", "name", "has_ecp"),
    [
        ("Ar", "cc-pV(T+d)Z", False),
        ("Ne", "def2-SV(P)", False),
        ("Ne", "cc-pwCVDZ", False),  # PySCF has this name, but for other elements
        ("Xe", "dhf-SVP", True),
    ],
)
def test_a_published_name_is_the_basis_set_exchanges(symbol, name, has_ecp):
    """The reference is PySCF's reading of the file that the Basis Set Exchange writes."""
    text = basis_set_exchange.get_basis(name, symbol, fmt="nwchem", header=False)
    shells, _, ecp = text.partition("\nECP\n")
    cores = {symbol: gto.basis.parse_ecp(ecp)} if has_ecp else {}
    expected = gto.M(atom=symbol, basis={symbol: gto.basis.parse(shells)}, ecp=cores)
    found = load_input(tables(f"{symbol} 0 0 0", basis=name, ecp=name if has_ecp else None))
    data = found.calculations[0].data
    ours, theirs = (
        eigvalsh(scf.hf.get_hcore(mol), mol.intor("int1e_ovlp"))
        for mol in (data.mole(data.basis), expected)
    )
    assert ours == pytest.approx(theirs, abs=1e-7)
