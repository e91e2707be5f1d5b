"""Checking a functional, and the basis that [geometry] gives it."""

from dataclasses import replace

from dmet_mpi.errors import InputError
from dmet_mpi.input.calculation import Calculation
from dmet_mpi.input.findings import Findings
from dmet_mpi.input.systems.bases import or_file
from dmet_mpi.spelling import TYPOGRAPHY, quoted
from dmet_mpi.systems.basis.auxiliary import auxiliary_bases
from dmet_mpi.systems.basis.choice import choose_basis, elements_of, own_ecp
from dmet_mpi.systems.basis.library import basis_name
from dmet_mpi.systems.records import MoleculeData


def functional_name(written: str) -> str:
    """As PySCF has it, for a name such as "B3LYP-D3(BJ)"."""
    from pyscf import dft, gto

    name = written.translate(TYPOGRAPHY).strip().lower().replace("ω", "w").replace("d3(bj)", "d3bj")
    try:
        mf = dft.RKS(gto.M(atom="He 0 0 0; He 0 0 3", verbose=0), xc=name)
        if not any(map(any, dft.libxc.parse_xc(name))) or mf.get_dispersion() > 0:
            raise KeyError(name)
    except (KeyError, ValueError, RuntimeError, NotImplementedError, IndexError):
        raise InputError(
            f'PySCF has no functional {quoted(written)}; use one such as "b3lyp-d3bj", "pbe0-d4" '
            'or "r2scan"'
        ) from None
    return name


def cheap_level(calculation: Calculation) -> tuple[str, MoleculeData]:
    """The functional of [geometry], and the molecule in its basis with that basis's own ECP."""
    table, data, findings = calculation.settings.geometry, calculation.data, Findings()
    assert table is not None and calculation.recipe is not None
    with findings.collect("geometry.method"):
        name = functional_name(table.method)
    with findings.collect("geometry.basis"):
        look_up = or_file(basis_name, calculation.recipe.files)
        names = choose_basis(table.basis, tuple(dict.fromkeys(data.symbols)), look_up)
        elements = elements_of(names, ecp := own_ecp(names), {})
        fitting = auxiliary_bases(None, elements, look_up, False)[0]
    findings.raise_faults()
    basis = {each.symbol: each.shells for each in elements}
    return name, replace(data, basis=basis, ecp=ecp, auxiliary_basis=fitting)
