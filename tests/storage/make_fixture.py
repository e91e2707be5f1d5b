"""Writes checkpoint_vN.h5 for the present format. Run it once for each new format version.

The run is stopped within its fourth iteration, so the file has every kind of state: the fit's
branches, the DIIS history, a search under way and wave functions.
"""

import shutil
import tempfile
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import dmet_mpi
from dmet_mpi.embedding.host import Host
from dmet_mpi.storage.container import FORMAT_VERSION

HERE = Path(__file__).parent
analyse = Host.analyse


def analyse_three_times(host, index, *arguments):
    if host.solved[index][-1].iteration > 3:
        raise KeyboardInterrupt
    return analyse(host, index, *arguments)


if __name__ == "__main__":
    case = HERE.parent / "reference" / "cases" / "hubbard_half.toml"
    with tempfile.TemporaryDirectory() as folder:
        with patch.object(Host, "analyse", analyse_three_times), suppress(KeyboardInterrupt):
            dmet_mpi.run(case, overrides=["dmet.acceleration=diis"], output=folder)
        shutil.copy(Path(folder, "checkpoint.h5"), HERE / f"checkpoint_v{FORMAT_VERSION}.h5")
