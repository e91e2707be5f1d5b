"""What block2's own MPI needs: a build that has it, our MPI library, and one scratch folder."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from dmet_mpi import scratch
from dmet_mpi.numerics.team import ALONE, Team


def has_mpi() -> bool:
    """Whether block2 has MPI, and of the one library that is in use."""
    import block2

    maps = Path("/proc/self/maps")
    if not hasattr(block2.sz, "MPICommunicator") or not maps.exists():
        return False
    return (
        len(
            set(
                re.findall(
                    r"\S+/libmpi(?:ch|_(?:gnu|cray|intel|nvidia)\w*)?\.so\S*", maps.read_text()
                )
            )
        )
        == 1
    )


@contextmanager
def scratch_folder(team: Team) -> Iterator[tuple[str, Team]]:
    """A folder, and who shares it. Where some members cannot see it, each works alone."""
    with scratch.scratch_folder("DMRG") as own:
        first = team.broadcast(str(own), 0)
        if team.sum(np.array(not Path(first).is_dir())):
            yield str(own), ALONE
        else:
            yield first, team
            team.meet()


def can_share_folder(team: Team) -> bool:
    with scratch_folder(team) as (_, sharing):
        return sharing is team
