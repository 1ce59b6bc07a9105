"""The district, the water network and the grid, against the balances that they must keep, and in closed loop."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import controllers
import dmpc
import plants
from dmpc._model import model_of

LINES = [(1, 2, 0.1), (2, 3, 0.2), (3, 4, 0.05), (4, 1, 0.25), (4, 5, 0.1)]


def coasting(net, x0, u, steps, **arguments):
    return dmpc.simulate(net, lambda x: u, x0=x0, steps=steps, **arguments)


def test_unheated_buildings_cool_to_the_outside_and_differ():
    net = plants.district(6, dt=200.0)
    model = model_of(net)
    run = coasting(net, np.full(model.states.size, 21.0), np.zeros(model.inputs.size), 30)
    assert_allclose(run.x[-1], 3.0, atol=1e-6)
    assert len(set(model.inputs.sizes)) > 1


def test_a_district_keeps_warm_under_its_feeders_limit():
    net = plants.district(5)
    names = [f"building{i}" for i in range(5)]
    model = model_of(net)
    limit = 0.8 * model.inputs.size
    feeder = {"feeder": sum(net[f"{name}.demand"] for name in names) <= limit}
    mpc = controllers.MPC(net, 12, Q={f"{name}.air": 1 for name in names}, R=0.01, constraints=feeder)
    run = dmpc.simulate(net, mpc, np.full(model.states.size, 21.0), 6, reference={f"{name}.air": 23 for name in names})
    assert set(run.status) == {dmpc.Status.CONVERGED}
    assert_allclose(run.u.sum(axis=1), limit, rtol=1e-5)


def test_only_wells_and_demand_change_the_water_in_the_network():
    net = plants.water_network(23, seed=3)
    model = model_of(net)
    u = np.random.default_rng(0).uniform(0, 50, model.inputs.size)
    run = coasting(net, model.states.upper / 2, u, 1)
    from_wells = u[model.inputs.upper == 1500]
    assert len(from_wells) == 3
    assert_allclose(np.diff(run.x.sum(axis=1)), from_wells.sum() - model.parameter_values.sum())


def test_a_water_network_keeps_its_reserves_at_the_central_cost():
    net = plants.water_network(12)
    x0 = model_of(net).states.upper / 4
    price = {f"tank{i}": 0.1 * net[f"tank{i}.pumps"][0] for i in range(12)}
    ours, central = (
        controllers.MPC(net, 12, Q=0, R=1e-4, stage_cost=price, solver=solver).step(x0)
        for solver in ("auto", "central")
    )
    assert ours.status is dmpc.Status.CONVERGED
    assert ours.cost == pytest.approx(central.cost, rel=1e-4)


def test_a_grids_lines_carry_the_flows_of_a_dc_power_flow():
    """Bus 1 feeds bus 3 over two paths of the same reactance, so each carries half."""
    net = plants.grid(LINES, generators=[1], areas={"all": [1, 2, 3, 4, 5]})
    run = coasting(net, np.zeros(11), [0.2], 1500, parameters={"all.load": [0, 0, 0.2, 0, 0]})
    angle = run["all.angle"][-1]
    assert_allclose(angle[0] - angle, 0.1 * np.array([0, 0.1, 0.3, 0.25, 0.25]), atol=1e-8)


def test_a_grid_moves_alike_however_it_is_divided():
    by_bus = plants.grid(np.array(LINES), generators=[1, 5])
    by_area = plants.grid(LINES, generators=[1, 5], areas={"north": [2, 1], "middle": [3], "south": [4, 5]})
    first = coasting(by_bus, np.zeros(12), [0.1, -0.3], 20)
    second = coasting(by_area, np.zeros(12), [0.1, -0.3], 20)
    assert np.abs(first["bus2.frequency"]).max() > 1e-3
    assert_allclose(second["north.frequency"][:, 0], first["bus2.frequency"], atol=1e-12)


def test_parallel_lines_add_up():
    runs = [
        coasting(plants.grid(lines, ["a"]), np.zeros(5), [0.1], 10)
        for lines in ([("a", "b", 0.1)], [("a", "b", 0.2), ("b", "a", 0.2)])
    ]
    assert_allclose(runs[0].x, runs[1].x)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lines": []}, "lines is empty"),
        ({"lines": 3}, "lines is 3"),
        ({"lines": [(1, 2)]}, r"lines\[0\] is \(1, 2\)"),
        ({"lines": [(1, 1, 0.1)]}, "to itself"),
        ({"lines": [(1, 2, -0.1)]}, r"reactance of lines\[0\]"),
        ({"generators": [9]}, "generators has '9'"),
        ({"areas": [[1, 2]]}, "give a dict"),
        ({"areas": {"a": [1, 2, 3]}}, "leaves out the buses '4', '5'"),
        ({"areas": {"a": [1, 2, 3], "b": [3, 4, 5]}}, "Bus 3 is in 'a' and again in 'b'"),
        ({"areas": {"a": [1, 2, 3, 4, 5], "b": []}}, "has no buses"),
    ],
)
def test_a_mistaken_grid_is_refused_with_the_remedy(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        plants.grid(**{"lines": LINES, "generators": [1]} | arguments)
