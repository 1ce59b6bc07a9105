"""Run under mpiexec: every call of the MPI exchange is compared with the same call in one process."""

import pickle

import numpy as np
import pytest
from mpi4py import MPI

import dmpc
from dmpc._comms import Exchange, Halo, open_exchange

WORLD = MPI.COMM_WORLD
AGENTS = 6
NAMES = [f"agent{k}" for k in range(AGENTS)]
RING = np.column_stack([np.arange(AGENTS), np.roll(np.arange(AGENTS), 1)])


def check_route(exchange, single, senders, receivers, random):
    own = np.flatnonzero(exchange.is_local[senders])
    route = exchange.route(senders[own], receivers[own])
    reference = single.route(senders, receivers)
    arrived = route.send_setup(own if len(own) else np.array([]))
    assert sorted(arrived) == list(np.flatnonzero(exchange.is_local[receivers]))
    if not len(senders):
        arrived = arrived.astype(int)
    assert np.array_equal(route.senders, senders[arrived])
    assert np.array_equal(route.receivers, receivers[arrived])
    assert np.array_equal(route.send_setup(own + 2**60), arrived + 2**60)
    assert np.array_equal(route.send_setup(own % 2 == 0), arrived % 2 == 0)
    for trailing in [(), (3,), (2, 2), (0,), ()]:
        values = random.standard_normal((len(senders), *trailing))
        first = route.forward(np.asfortranarray(values[own]))
        second = route.forward(-values[own])
        assert np.array_equal(first, reference.forward(values)[arrived])  # not overwritten by the second
        assert np.array_equal(second, reference.forward(-values)[arrived])
        assert np.array_equal(route.backward(values[arrived]), reference.backward(values)[own])


def check_halo(exchange, single, random):
    owner = random.integers(AGENTS, size=20)
    ids = random.integers(20, size=50)
    holders = random.integers(AGENTS, size=50)
    held = exchange.is_local[holders]
    owned = np.flatnonzero(exchange.is_local[owner])
    halo = Halo(exchange, holders[held], owner[ids[held]], ids[held], owned)
    reference = Halo(single, holders, owner[ids], ids, np.arange(20))
    originals = random.standard_normal(20)
    copies = random.standard_normal(50)
    assert np.array_equal(halo.scatter(originals[owned]), reference.scatter(originals)[held])
    assert np.allclose(halo.accumulate(copies[held]), reference.accumulate(copies)[owned], rtol=0, atol=1e-13)


def check_halo_update(exchange, single, random):
    """An update fills exactly the entries that this rank's agents read. A negative owner stands for everyone."""
    owner = random.integers(-1, AGENTS, size=30)
    readers = random.integers(AGENTS, size=60)
    positions = random.integers(30, size=60)
    halo = Halo.of_reads(exchange, readers, owner[positions], positions)
    reference = Halo.of_reads(single, readers, owner[positions], positions)
    assert exchange.is_shared_memory == (not exchange.is_distributed)

    is_owned = (owner < 0) | exchange.is_local[owner]
    is_read = np.isin(np.arange(30), positions[exchange.is_local[readers]])
    for truth in random.standard_normal((2, 30)):
        values = np.where(is_owned, truth, np.nan)
        with exchange.reliably():
            halo.update(values)
        reference.update(truth)  # for the comparison of the traffic
        assert np.array_equal(values, np.where(is_owned | is_read, truth, np.nan), equal_nan=True)


def check_reductions(exchange, single, random):
    for count in (1, 2, 5, 1):
        values = random.standard_normal((AGENTS, count)) * 10.0 ** random.integers(-8, 8, (AGENTS, count))
        total = exchange.sum(*values[exchange.is_local].sum(axis=0))
        top = exchange.max(*values[exchange.is_local].max(axis=0))
        assert np.allclose(total, single.sum(*values.sum(axis=0)), rtol=1e-12)
        assert list(top) == list(single.max(*values.max(axis=0)))
        assert len(set(exchange.gather(np.array(total).tobytes()))) == 1
    assert list(exchange.max(exchange.is_root, -np.inf)) == list(single.max(True, -np.inf))


def check_assemble(exchange, random):
    for shape in [(30,), (4, 30), (4, 30), (0, 30), (2, 0), (3, 1)]:
        agent = random.integers(AGENTS, size=shape[-1])
        truth = random.standard_normal(shape)
        assert np.array_equal(exchange.assemble(np.where(exchange.is_local[agent], truth, np.nan), agent), truth)


def check_exchange(comms):
    exchange = open_exchange(comms, NAMES, RING)
    single = Exchange(NAMES)
    random = np.random.default_rng(0)
    assert np.array_equal(np.sum(exchange.gather(exchange.is_local), axis=0), np.ones(AGENTS))
    assert exchange.gather(exchange.is_root).count(True) == 1
    assert exchange.is_root == comms.is_root
    everyone = np.arange(AGENTS)
    nobody = np.zeros(0, dtype=int)
    scattered = [tuple(random.integers(AGENTS, size=(2, count))) for count in (1, 7, 200)]
    one_sided = [(everyone, 0 * everyone), (0 * everyone + 5, everyone)]
    for senders, receivers in [*scattered, *one_sided, (everyone, everyone), (nobody, nobody)]:
        check_route(exchange, single, senders, receivers, random)
    check_halo(exchange, single, random)
    check_halo_update(exchange, single, random)
    check_reductions(exchange, single, random)
    check_assemble(exchange, random)
    ours = exchange.counter.take()
    theirs = single.counter.take()
    assert (ours.rounds, ours.reductions, ours.bytes) == (theirs.rounds, theirs.reductions, theirs.bytes)
    assert dict(ours) == dict(theirs)
    assert ours.bytes > 0
    return exchange


def check_errors_raised_alike(exchange):
    for error in (ValueError, dmpc.SolverError, dmpc.SolverError):
        with pytest.raises(error, match="alike"), exchange.collectively(), exchange.collectively():
            raise error(f"alike {exchange.sum(1.0)}")
    with exchange.collectively():
        assert exchange.sum(1.0)[0] == WORLD.size
    with pytest.raises(ValueError, match=f"{WORLD.size} ranks for 1 agents"):
        open_exchange(dmpc.MPI(), ["alone"], RING[:0])
    with pytest.raises(ValueError, match="rank 1 without an agent"):
        dmpc.MPI([0] * AGENTS)
    with pytest.raises(ValueError, match="same network on every rank"):
        open_exchange(dmpc.MPI(), [f"{name} of {WORLD.rank}" for name in NAMES], RING)
    with pytest.raises(TypeError, match="cannot be pickled"):
        pickle.dumps(exchange)


def main():
    stray = WORLD.irecv(source=MPI.ANY_SOURCE, tag=MPI.ANY_TAG)  # would swallow a message not on a duplicate
    exchange = check_exchange(dmpc.MPI())
    assert sum(exchange.gather(exchange.threads)) <= max(WORLD.size, Exchange(NAMES).threads)
    uneven = {2: [1, 0, 1, 1, 1, 1], 3: [2, 0, 2, 1, 2, 0], 6: [3, 5, 0, 1, 4, 2]}[WORLD.size]
    exchange = check_exchange(dmpc.MPI(dict(zip(NAMES[::-1], uneven[::-1], strict=True))))
    assert np.array_equal(exchange.is_local, np.array(uneven) == WORLD.rank)
    check_errors_raised_alike(exchange)
    if WORLD.size == 3:
        check_exchange(dmpc.MPI(communicator=WORLD.Split(WORLD.rank % 2)))
    WORLD.send("own", WORLD.rank)
    assert stray.wait() == "own"
    if dmpc.MPI().is_root:
        print("checked")


if __name__ == "__main__":
    main()
