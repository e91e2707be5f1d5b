"""Every form of a cluster's integrals, against its defining sum by numpy's einsum."""

import numpy as np
import pytest

from dmet_mpi.integrals.cluster import DenseIntegrals, OnSiteIntegrals, ThreeIndexIntegrals

PAIRS = {1: [(0, 0)], 2: [(0, 0), (0, 1), (1, 1)]}


def sample(form, nspin, rng):
    if form == "on site":
        U, b = rng.random(9), rng.normal(size=(nspin, 9, 5))
        eri = [np.einsum("i,ip,iq,ir,is->pqrs", U, *b[[s, s, t, t]]) for s, t in PAIRS[nspin]]
        return OnSiteIntegrals(U, b), np.array(eri) * (
            np.reshape([0, 1, 0], (3, 1, 1, 1, 1)) if nspin == 2 else 1
        )
    factors = rng.normal(size=(nspin, 40 if form == "many factors" else 7, 5, 5))
    factors += factors.mT
    eri = np.array([np.einsum("Ppq,Prs->pqrs", factors[s], factors[t]) for s, t in PAIRS[nspin]])
    packed = ThreeIndexIntegrals(tuple(factors[..., *np.tril_indices(5)]))
    return DenseIntegrals(eri) if form == "dense" else packed, eri


@pytest.mark.parametrize("nspin", [1, 2])
@pytest.mark.parametrize("form", ["dense", "few factors", "many factors", "on site"])
def test_every_form_gives_the_same_integrals_and_potential(form, nspin):
    rng = np.random.default_rng(0)
    (given, eri), c = sample(form, nspin, rng), rng.normal(size=(nspin, 5, 3))
    density = c @ c.mT
    veff = -np.einsum("xprqs,xrs->xpq", eri[::2], density)
    veff += np.einsum("xpqrs,xrs->xpq", eri[::2], density) * (2 if nspin == 1 else 1)
    if nspin == 2:
        veff += [np.einsum("pqrs,rs", eri[1], density[1]), np.einsum("rspq,rs", eri[1], density[0])]
    rotated = [
        np.einsum("pqrs,pa,qb,rc,sd->abcd", block, *c[[s, s, t, t]], optimize=True)
        for block, (s, t) in zip(eri, PAIRS[nspin], strict=True)
    ]
    for integrals in (given, given.compact(), given.expanded()):
        assert integrals.dense() == pytest.approx(eri, abs=1e-10)
        assert integrals.veff(density) == pytest.approx(veff, abs=1e-10)
        assert integrals.rotated(c).dense() == pytest.approx(np.array(rotated), abs=1e-9)
