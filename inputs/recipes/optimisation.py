"""Formaldehyde's CCSD(T) geometry, by ASE's optimiser. docs/recipes.md has the output.

Run it alone, or as `mpirun -n 2 python optimisation.py`. After a stop, run it again.
"""

from ase.build import molecule
from ase.optimize import BFGS
from ase.parallel import parprint

from dmet_mpi import Calculator

atoms = molecule("H2CO")
atoms.calc = Calculator(theory="ccsd(t)", basis="cc-pvdz", output="optimisation.out")
BFGS(atoms).run(fmax=0.01)
parprint(f"C=O {atoms.get_distance(0, 1):.4f}, C-H {atoms.get_distance(1, 2):.4f} angstrom")
