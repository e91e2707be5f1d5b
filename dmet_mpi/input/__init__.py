"""Reading an input: its tables, the files that it names, and every check that needs no solve."""

from dmet_mpi.input.calculation import Calculation, Input
from dmet_mpi.input.reader import load_input

__all__ = ["Calculation", "Input", "load_input"]
