"""`alm` and `cvx`: the convex stage, and for `alm` the search among projectors where it fails."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.errors import FitError
from dmet_mpi.fitting import convex
from dmet_mpi.fitting.convex import Ensemble, maximise_dual
from dmet_mpi.fitting.grassmann import BOUND, Determinant, minimise, rotate
from dmet_mpi.fitting.obstacles import ensemble_target, obstacle
from dmet_mpi.fitting.problem import Problem, adjoint, fill
from dmet_mpi.fitting.result import Branch, Outcome
from dmet_mpi.fitting.scaling import normalise
import os
NS=int(os.environ.get('NS',4))

class Counter:
    def __init__(self, progress): self.progress, self.steps = progress, 0
    def __call__(self, text): self.steps += 1; self.progress(text)

def noise(problem, seed):
    rng=np.random.default_rng(seed)
    x=rng.normal(size=problem.fock.shape)
    if np.iscomplexobj(problem.fock): x=x+1j*rng.normal(size=x.shape)*(problem.weights==2)[:,None,None]
    return x/np.sqrt(problem.blocks.n)

def starts(problem, e):
    for seed in range(NS):
        w=noise(problem,seed); w=w+adjoint(w)
        levels,orbitals=np.linalg.eigh(problem.hamiltonian(e.potential)+w*[1e-4,1e-2,1e-1,1e-1,.3,.3,1,1][seed%8])
        yield Determinant(rotate(orbitals,1e-2*adjoint(orbitals)@noise(problem,seed+100)@orbitals),problem.lowest(levels),e.potential), 10 if seed==0 else 1

def fit_alm(problem, tolerance, previous, progress, explore=False):
    count=Counter(progress)
    q,s=normalise(problem)
    relaxed=replace(q,target=ensemble_target(q,1e-7))
    if previous is None: e=maximise_dual(relaxed,s.scaled(0*q.target),convex.HOT,convex.COLD,count)[-1]
    else: e=maximise_dual(relaxed,s.scaled(previous.bound_potential),1e-2,1e-5,count)[-1]
    bound=s.unscaled(e.potential)
    D=fill(e.orbitals,q.lowest(e.levels))
    if q.blocks.largest(q.residual(D))<1e-11: return Outcome(Branch(D,bound,bound),count.steps)
    def merit(d):
        r=np.linalg.norm(q.residual(d.density))
        return q.objective(d.density)+BOUND*r*(r>1e-10)
    best=None
    if previous is not None:
        w,C=np.linalg.eigh(-previous.density)
        u=s.scaled(previous.potential); a=100
        if np.linalg.norm(u)>BOUND/2: u=e.potential; a=1000
        best=minimise(q,Determinant(C,w<-.5,u),a,count)
        if q.blocks.largest(q.residual(best.density))<tolerance or obstacle(q,tolerance):
            return Outcome(Branch(best.density,s.unscaled(best.potential),bound),count.steps)
    followed=best
    for st,a in starts(q,e):
        d=minimise(q,st,a,count)
        if best is None or merit(d)<merit(best)-1e-6-(0.1*abs(merit(best)) if best is followed else 0): best=d
        if merit(best)-q.dual(e.potential)<2e-4: break
    return Outcome(Branch(best.density,s.unscaled(best.potential),bound),count.steps,followed is not None and best is not followed)
fit_convex=None
