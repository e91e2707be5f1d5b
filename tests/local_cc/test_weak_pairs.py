"""The pairs that reach outside a cluster, against dense formulas and PySCF's CCSD(T)."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import block_diag

import dmet_mpi
from dmet_mpi.checkpoint import stored_settings
from dmet_mpi.common import silent
from dmet_mpi.embedding.cluster import Levels
from dmet_mpi.local_cc.options import TheoryOptions
from dmet_mpi.local_cc.pair_densities import Canonical, Source, WholeMp2
from dmet_mpi.local_cc.weak_pairs import choices

CASES = Path(__file__).parents[1] / "reference" / "pairs"
KCAL = 627.5095
ETHENE = [("C", x, 0) for x in (0.667, -0.667)]
ETHENE += [("H", x, y) for x in (1.238, -1.238) for y in (0.923, -0.923)]
STACK = "; ".join(f"{name} {x} {y} {z}" for z in (0, 3.4) for name, x, y in ETHENE)

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")


def screening(factors, gaps, occupancy):
    """The direct RPA by the plasmon formula (Furche, JCP 129, 114105), less direct MP2."""
    flat = np.hstack([each.reshape(len(each), -1) for each in factors])
    gaps, coulomb = np.concatenate([each.ravel() for each in gaps]), occupancy * flat.T @ flat
    squares = np.linalg.eigvalsh(np.diag(gaps**2) + 2 * np.sqrt(np.outer(gaps, gaps)) * coulomb)
    second_order = -np.sum(coulomb**2 / (gaps + gaps[:, None])) / 2
    return (np.sqrt(squares).sum() - gaps.sum() - np.trace(coulomb)) / 2 - second_order


@pytest.mark.parametrize("nspin", [1, 2])
def test_the_outer_pairs_of_two_weakly_coupled_parts(nspin):
    """Each part is a fragment with two occupied and four virtual orbitals, and is its own cluster.
    Together, their outer pairs are then what the whole has beyond the two parts."""
    rng, occupancy = np.random.default_rng(nspin), 2 / nspin
    occupied, virtual = -0.3 - rng.random((nspin, 4)) / 2, 0.2 + rng.random((nspin, 8))
    factors = 0.004 * rng.standard_normal((nspin, 12, 4, 8))
    factors[:, :6, :2, :4] *= 15
    factors[:, 6:, 2:, 4:] *= 15
    gaps, unit = virtual[:, None] - occupied[:, :, None], np.eye(12)
    canonical = Canonical(
        [Levels(x, unit[:, :4]) for x in occupied], [Levels(x, unit[:, 4:]) for x in virtual]
    )
    halves = slice(2), slice(2, 4)
    sources = {k: Source(np.arange(4)[x], is_fragment=True) for k, x in enumerate(halves)}
    mp2, options = (
        WholeMp2(list(factors), list(gaps), canonical, []),
        TheoryOptions("ccsd", 0.1, 1, 1),
    )
    found = choices(mp2, sources, options, silent)[1].values()
    assert all((each.counts[..., 0] == 2).all() for each in found)

    eri = np.einsum("sxia,txjb->stiajb", factors, factors)
    amplitudes = -eri / (gaps[:, None, :, :, None, None] + gaps[None, :, None, None])
    between = 1 - block_diag(np.ones((2, 2)), np.ones((2, 2)))
    direct = occupancy**2 / 2 * np.einsum("stiajb,stiajb,ij", amplitudes, eri, between)
    exchange = -occupancy / 2 * np.einsum("ssiajb,ssibja,ij", amplitudes, eri, between)
    apart = sum(screening(factors[:, :, x], gaps[:, x], occupancy) for x in halves)
    outer = sum(each.outer for each in found)
    assert outer[:2] == pytest.approx([direct, exchange], rel=1e-9)
    assert outer[2] == pytest.approx(screening(factors, gaps, occupancy) - apart, rel=0.02)


@pytest.mark.thorough
def test_stacked_ethenes_come_nearer_to_ccsd_t_than_with_weak_pairs_at_mp2():
    """PySCF's CCSD(T) has 2.982 kcal/mol, with the counterpoise correction."""
    system = {"kind": "molecule", "atoms": STACK, "basis": "6-31g*", "monomers": ["0-5", "6-11"]}
    tables = {"system": system, "dmet": {"theory": "ccsd(t)"}}
    result = dmet_mpi.run(tables)
    assert not result.input["dmet"]["merge"]
    assert all(each["orbitals"][-1][0][0] < 12 for each in result.clusters)
    plain = dmet_mpi.run(tables, overrides=["dmet.weak_pairs=mp2", "dmet.merge=false"])
    error, with_mp2 = (abs(KCAL * each.interaction_energy - 2.982) for each in (result, plain))
    assert error < 2 * KCAL * result.interaction["error_estimate"] < with_mp2


@pytest.mark.thorough
def test_a_dimer_with_strong_screening_is_not_underbound():
    """In P4 the screening undoes more of MP2's dispersion than in any small organic molecule.
    PySCF's CCSD(T) has -1.288 kcal/mol, with the counterpoise correction."""
    first = 0.7814 * np.array([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)])
    atoms = "; ".join(f"P {x} {y} {z}" for x, y, z in (*first, *(-first - 2.85)))
    system = {"kind": "molecule", "atoms": atoms, "basis": "6-31g*", "monomers": ["0-3", "4-7"]}
    result = dmet_mpi.run({"system": system, "dmet": {"theory": "ccsd(t)", "accuracy": "loose"}})
    assert KCAL * result.interaction_energy == pytest.approx(-1.288, abs=0.25)


def test_an_earlier_run_is_summed_again_with_todays_weights(tmp_path):
    """Its clusters are not solved again, and until then it is not compared with a new run."""
    system = {"kind": "molecule", "atoms": STACK, "basis": "sto-3g"}
    tables = {"system": system, "dmet": {"theory": "ccsd", "merge": False}}
    new, earlier = dmet_mpi.run(tables), [f"dmet.weak_weights={stored_settings.WEAK_WEIGHTS}"]
    old = dmet_mpi.run(tables, overrides=earlier, output=tmp_path)
    assert abs(old.energy - new.energy) > 1e-6
    assert dmet_mpi.run(tables, output=tmp_path, restart=True).energy == old.energy
    with pytest.raises(dmet_mpi.InputError, match="differ in dmet.weak_weights"):
        dmet_mpi.compare([(1, new), (-1, tmp_path)])
    asked = ["dmet.weak_weights=fitted"]
    summed = dmet_mpi.run(tables, overrides=asked, output=tmp_path, restart=True)
    assert not summed.iterations[0]["impurities"]
    assert dmet_mpi.compare([(1, new), (-1, tmp_path)]).energy == pytest.approx(0, abs=1e-9)


def test_a_metal_and_its_ligand_begin_one_rung_higher():
    system = {"kind": "molecule", "atoms": "Zn 0 0 0; H 0 0 1.5; H 0 0 -1.5; He 0 6 0"}
    system |= {"basis": {"default": "3-21g", "Zn": "lanl2dz"}, "ecp": {"Zn": "lanl2dz"}}
    tables = {"system": system, "fragments": {"automatic": "atoms"}}
    result = dmet_mpi.run(tables | {"dmet": {"theory": "ccsd", "merge": False}})
    assert result.levels["rungs"] == [1, 1, 1, 0]


@pytest.mark.slow
def test_the_promise_holds_in_fragments_in_quadruple_zeta():
    case = json.loads((CASES / "expected.json").read_text())["hcn_quadruple"]
    result = dmet_mpi.run(CASES / case["input"])
    assert len(result.clusters) == 2
    assert abs(result.energy - case["expect"]["energy"]) < result.error_estimate < case["tolerance"]
