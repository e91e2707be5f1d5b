"""A group's collectives in pieces of 40 bytes, which test_groups.py starts on three ranks."""

import numpy as np
from mpi4py import MPI

from dmet_mpi.parallel import group

group.LARGEST = 40
team = group.Group(MPI.COMM_WORLD.Dup(), lambda: None, print)
rows = [np.arange(200.0 * rank).reshape(-1, 2) + rank for rank in range(3)]
with team.task():
    assert (team.broadcast(rows[team.rank], 2) == rows[2]).all()
    assert (team.sum(rows[2] * team.rank) == 3 * rows[2]).all()
    total, whole = team.sum_to(rows[2], 1), team.gather(rows[team.rank], 1)
    assert team.rank != 1 or ((total == 3 * rows[2]).all() and (whole == np.vstack(rows)).all())
    flat, counts = team.exchange([rows[team.rank] * other for other in range(3)])
    assert (flat == np.vstack(rows).ravel() * team.rank).all() and list(counts) == [0, 200, 400]
team.close()
print("passed")
