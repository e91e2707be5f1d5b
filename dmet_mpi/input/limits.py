"""The largest input that is read. Each is far above real use; docs/input.md states them."""

from dmet_mpi import spelling

INPUT_BYTES = 4 * 10**6
XYZ_BYTES = 32 * 10**6
BASIS_BYTES = 32 * 10**6
FCIDUMP_BYTES = 64 * 10**9
NESTING = 8
LATTICE_SITES = 250_000
CELL_ORBITALS = 1000
WANNIER_BYTES = 64 * 10**6
K_POINTS = 4096
ATOMS = 20_000
MOLECULE_ORBITALS = 30_000
FCIDUMP_ORBITALS = 400
SCAN_POINTS = 10_000
MAGNITUDE = spelling.MAGNITUDE
EXCITED_ROOTS = 100
