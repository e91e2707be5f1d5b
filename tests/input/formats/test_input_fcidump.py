"""FCIDUMP files: those that PySCF writes from known integrals, and small ones written here."""

import numpy as np
import pytest
from pyscf import ao2mo
from pyscf.tools import fcidump as writer

from dmet_mpi.errors import InputError
from dmet_mpi.input import load_input
from dmet_mpi.input.formats import fcidump

HEADER = "&FCI NORB=2,NELEC=2,MS2=0,\n ORBSYM=1,1,\n&END\n"
BODY = "4.0 1 1 1 1\n0.5 2 1 1 1\n-1.0 2 1 0 0\n0.25 0 0 0 0\n"


@pytest.fixture
def load(tmp_path):
    def load(text=None, encoding="utf-8"):
        if text is not None:
            (tmp_path / "dump").write_bytes(text.encode(encoding))
        system = {"kind": "fcidump", "file": tmp_path / "dump"}
        tables = {"system": system, "fragments": {"orbitals_per_fragment": 1}}
        return load_input(tables).calculations[0]

    return load


@pytest.mark.parametrize("symmetry", [4, 8])
def test_integrals_written_by_pyscf(tmp_path, monkeypatch, load, symmetry):
    monkeypatch.setattr(fcidump, "_CHUNK", 500)
    rng = np.random.default_rng(0)
    hcore, eri = rng.normal(size=(5, 5)), rng.normal(size=120)
    hcore += hcore.T
    written = ao2mo.restore(symmetry, eri, 5)
    writer.from_integrals(str(tmp_path / "dump"), hcore, written, 5, 5, nuc=1.5, ms=1)
    read = load()
    np.testing.assert_allclose(read.data.hcore, hcore, atol=1e-14)
    np.testing.assert_allclose(read.data.eri, eri, atol=1e-14)
    assert (read.data.constant, read.data.nelec) == (1.5, (3, 2))
    assert read.settings.mean_field.method == "uhf"


@pytest.mark.parametrize(
    "text",
    [
        HEADER.replace("&END", "/ written today") + BODY,
        "\n &fci\n norb = 2\n nelec=2 UHF=.FALSE. IUHF=0\n" + " X=1,\n" * 20 + "&end\n" + BODY,
        "$FCI NORB=2 NELEC=2 ORBSYM=0,11 FILE='a/b' $END\n" + BODY,
        HEADER + BODY.replace("4.0", "0.4D+01").replace("\n", "\r\n\r\n"),
        HEADER + BODY + "0.5 1 1 1 2\n0.5 1 2 1 1\n-1. 1 2 0 0\n-7.0 2 0 0 0",
        HEADER + BODY.replace(" ", ", ") + "0.1-100 1 0 0 0 ! tiny\n\x1a",
    ],
    ids=range(6),
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_forms_that_writers_produce(load, text, encoding):
    data = load(text, encoding).data
    assert data.hcore.tolist() == [[0, -1], [-1, 0]]
    assert data.eri.tolist() == [4, 0.5, 0, 0, 0, 0]
    assert (data.constant, data.nelec) == (0.25, (1, 1))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("MS2=0", "IUHF=1", "spin-dependent"),
        ("MS2=0", "UHF=.TRUE.", "spin-dependent"),
        ("MS2=0", "ST=1", "not Hermitian"),
        ("MS2=0", "MS2=1", "MS2: 1 is impossible"),
        ("NORB=2", "NORB=1000000", "limit"),
        ("NORB=2", "NORB=10**6", "whole number"),
        ("NELEC=2,", "", "lacks NELEC"),
        ("&END", "", "&END"),
        ("4.0", "(4.0,0.1)", "line 4.*complex"),
        ("4.0", "4.0 0.1", "line 4.*complex"),
        ("4.0", "nan", "line 4.*finite"),
        ("4.0 1", "4,0", "line 4.*decimal point"),
        ("4.0 1", "\n\n4.0 3", "line 6.*NORB=2"),
        ("4.0 1", "4.0 0", "count from 1"),
        ("4.0 1", "4.0 1.5", "line 4"),
        ("4.0 1", "4.0 \U000f4240", "line 4"),
        ("0.25", "0.6 1 1 1 2\n0.25", "line 7.*Hermitian"),
        ("0.25", "1.0 1 2 0 0\n0.25", "line 7.*Hermitian"),
        ("0.25", "0.0 0 0 0 0\n0.25", "line 8.*constant"),
        ("0 0 0 0", "0 0", "line 7.*four indices"),
        ("-1.0 2 1 0 0", "", "cut short"),
    ],
)
@pytest.mark.parametrize("chunk", [5, 1000])
def test_refused(load, monkeypatch, old, new, message, chunk):
    monkeypatch.setattr(fcidump, "_CHUNK", chunk)
    with pytest.raises(InputError, match=message):
        load((HEADER + BODY).replace(old, new))


def test_missing_constant_is_doubtful_only_for_a_molecule(load):
    model = HEADER + "4 1 1 1 1\n4 2 2 2 2\n-1 1 2 0 0\n"
    assert load(model).warnings == ()
    with pytest.raises(InputError, match="cut short.*add the line"):
        load(model + "1 2 2 1 1\n1 2 1 2 1\n")


def test_line_without_end_is_not_read_to_its_end(load, monkeypatch):
    monkeypatch.setattr(fcidump, "_CHUNK", 100)
    with pytest.raises(InputError, match="line 4 is far too long"):
        load(HEADER + "0" * 50_000)
