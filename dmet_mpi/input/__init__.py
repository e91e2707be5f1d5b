"""Reading an input: its tables, the files that it names, and every check that needs no solve."""

from dmet_mpi.input.calculation import Calculation, Input
from dmet_mpi.input.reader import external_calculation, external_settings, load_input

__all__ = ["Calculation", "Input", "external_calculation", "external_settings", "load_input"]
