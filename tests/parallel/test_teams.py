"""Who shares which job. The expected plans are worked out by hand."""

import pytest

from dmet_mpi.parallel.teams import opening_teams


@pytest.mark.parametrize(
    ("costs", "useful", "ranks", "widths"),
    [
        ([1], 8, 4, {0: 4}),
        ([1], 2, 4, {0: 2}),
        ([1, 1, 1, 1], 8, 2, {0: 1, 1: 1}),
        ([1, 1, 1], 8, 2, {0: 2}),
        ([1, 3], 8, 4, {1: 3, 0: 1}),
        ([1, 9, 2], 1, 2, {1: 1, 2: 1}),
    ],
)
def test_ranks_go_where_they_shorten_the_run(costs, useful, ranks, widths):
    teams = opening_teams(dict(enumerate(costs)), dict.fromkeys(range(len(costs)), useful), ranks)
    assert {index: len(team) for index, team in teams.items()} == widths
    assert [rank for team in teams.values() for rank in team] == list(range(sum(widths.values())))
