"""A group's collectives in pieces of 40 bytes, and its windows; test_groups.py starts this."""

import numpy as np
from mpi4py import MPI

from dmet_mpi.numerics import team as teams
from dmet_mpi.parallel import group, windows

group.LARGEST, teams.WORTH_SHARING = 40, 0
team = group.Group(MPI.COMM_WORLD.Dup(), lambda: None, print)
rows = [np.arange(200.0 * rank).reshape(-1, 2) + rank for rank in range(3)]
with team.task():
    assert (team.broadcast(rows[team.rank], 2) == rows[2]).all()
    assert (team.sum(rows[2] * team.rank) == 3 * rows[2]).all()
    total, whole = team.sum_to(rows[2], 1), team.gather(rows[team.rank], 1)
    assert team.rank != 1 or ((total == 3 * rows[2]).all() and (whole == np.vstack(rows)).all())
    flat, counts = team.exchange([rows[team.rank] * other for other in range(3)])
    assert (flat == np.vstack(rows).ravel() * team.rank).all() and list(counts) == [0, 200, 400]
    assert (team.all_gather(rows[team.rank]) == np.vstack(rows)).all()

    for is_private in (False, True):
        windows.Windows.lack_room = lambda *_, is_private=is_private: is_private and team.rank == 1
        with team.common(3, 400) as common:
            common[team.rank] = -rows[2].ravel() * team.rank
            team.meet()
            assert common[2].any() == (team.rank == 2 or not is_private)
        assert (common == -np.outer(range(3), rows[2])).all() and not common.flags.writeable
        found = team.shared({"odd": np.arange(5, dtype="i1"), "rows": rows[team.rank].T}, 2)
        assert list(found["odd"]) == [0, 1, 2, 3, 4] and (found["rows"] == rows[2].T).all()
        last = common[2] if team.rank == 1 else None
        del common, found
        team.free_unused()
        assert len(team._windows.in_use) == (not is_private)  # one rank's view keeps its window
        assert last is None or (last == -2 * rows[2].ravel()).all()
        del last
team.close()
print("passed")
