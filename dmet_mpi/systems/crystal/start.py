"""The moments that a crystal's mean field starts from."""

from dataclasses import replace

import numpy as np

from dmet_mpi.errors import InputError
from dmet_mpi.integrals.periodic.cell import CrystalSystem
from dmet_mpi.systems.lattice.starts import StartOptions


def with_moments(data: CrystalSystem, options: StartOptions) -> tuple[CrystalSystem, str]:
    """The crystal with its starting moments, and the method of the mean field."""
    if options.period or options.magnetic_cell or options.start not in (None, "neel", "moments"):
        raise InputError(
            'mean_field: a crystal takes start = "neel", or moments for the atoms of its cell'
        )
    if (options.moments or options.start == "moments") and len(options.moments or ()) != len(
        data.symbols
    ):
        raise InputError(f"mean_field.moments: needs one for each of the {len(data.symbols)} atoms")
    magnetic = bool(options.start or options.moments)
    if magnetic and options.method == "rhf":
        raise InputError('mean_field.method: a magnetic start needs "uhf"')
    moments = np.array(options.moments or [1, -1][: len(data.symbols)])
    if magnetic and data.nelec[0] == data.nelec[1] and (moments > 0).any() != (moments < 0).any():
        raise InputError(
            "mean_field: each spin keeps its electrons, so moments of one sign in every cell need "
            "system.spin; an antiferromagnet needs its magnetic cell"
        )
    method = options.method or ("uhf" if magnetic or data.nelec[0] != data.nelec[1] else "rhf")
    return replace(data, moments=tuple(moments.tolist()) if options.moments else None), method
