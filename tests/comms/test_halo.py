"""Ghost exchange in one process, with and without a simulated network. `on_ranks.py` has the same on MPI ranks."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import dmpc
from dmpc._comms import Halo, open_exchange

NAMES = ["a", "b", "c"]
EDGES = np.array([[0, 1], [1, 2], [0, 2]])
OWNER = np.array([0, 0, 1, 2, -1])  # of each entry; the last is known to everyone
READERS, POSITIONS = np.array(
    [
        (1, 0),
        (1, 1),
        (1, 0),  # a repeated read
        (2, 0),  # a second reader of the same entry
        (0, 3),
        (1, 2),  # an agent's own entry
        (2, 4),  # the entry without an owner
    ]
).T
# The rounds and bytes of one update. Agent "b" has two ghosts, and the others have one each.
ONE_UPDATE = {("a", "b"): (1, 16), ("a", "c"): (1, 8), ("c", "a"): (1, 8)}


def open_halo(comms=None):
    exchange = open_exchange(comms, NAMES, EDGES)
    return exchange, Halo.of_reads(exchange, READERS, OWNER[POSITIONS], POSITIONS)


@pytest.mark.parametrize("comms", [None, dmpc.Unreliable()], ids=["shared memory", "simulated"])
def test_an_update_sends_each_entry_once_to_each_other_agent_that_reads_it(comms):
    exchange, halo = open_halo(comms)
    assert halo.exchange.is_shared_memory == (comms is None)
    assert exchange.counter.take().bytes == 0  # setting up is not counted
    values = np.arange(1.0, 6.0)
    halo.update(values)
    assert_array_equal(values, [1, 2, 3, 4, 5])
    traffic = exchange.counter.take()
    assert traffic.rounds == 1
    assert dict(traffic) == ONE_UPDATE


def test_updates_that_shared_memory_saves_are_counted_as_if_they_were_sent():
    exchange, halo = open_halo()
    halo.count_updates(3)
    traffic = exchange.counter.take()
    assert traffic.rounds == 3
    assert dict(traffic) == {link: (3, 3 * size) for link, (_, size) in ONE_UPDATE.items()}


@pytest.mark.parametrize("comms", [None, dmpc.Unreliable(loss=0.5)], ids=["shared memory", "lossy"])
def test_reads_of_own_entries_need_no_round(comms):
    exchange = open_exchange(comms, NAMES, EDGES)
    halo = Halo.of_reads(exchange, OWNER[:4], OWNER[:4], np.arange(4))
    values = np.ones(5)
    halo.update(values)
    assert_array_equal(values, np.ones(5))
    assert exchange.counter.take().rounds == 0


def test_a_reliable_update_is_exact_under_loss_and_counts_its_retransmissions():
    exchange, halo = open_halo(dmpc.Unreliable(loss=0.5, delay=2))
    for sent in np.random.default_rng(0).standard_normal((50, 5)):
        values = sent.copy()
        with exchange.reliably():
            halo.update(values)
        assert_array_equal(values, sent)
    traffic = exchange.counter.take()
    assert traffic.keys() == ONE_UPDATE.keys()
    for link, (_, size) in ONE_UPDATE.items():
        assert traffic[link].rounds > 50
        assert traffic[link].bytes == size * traffic[link].rounds


def test_an_update_that_is_not_reliable_leaves_stale_values_across_a_failed_link():
    exchange, halo = open_halo(dmpc.Unreliable(outages={("a", "b"): [1]}))
    exchange.begin_sample()
    halo.update(np.full(5, 1.0))
    exchange.begin_sample()
    values = np.full(5, 2.0)
    halo.update(values)
    assert_array_equal(values[1:], [1, 2, 2, 2])  # entry 0 has two ghosts, of which only one is stale


def test_accumulate_is_the_transpose_of_scatter():
    ids = np.array([30, 10, 30])
    halo = Halo(
        open_exchange(None, NAMES, EDGES), np.array([0, 1, 1]), np.array([2, 0, 2]), ids, np.array([30, 20, 10])
    )
    assert_array_equal(halo.scatter(np.array([3.0, 2.0, 1.0])), [3, 1, 3])
    assert_array_equal(halo.accumulate(np.array([1.0, 2.0, 4.0])), [5, 0, 2])
