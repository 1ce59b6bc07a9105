"""Random networks that are unlike the ring, and their optima by HiGHS and Clarabel on a transcription of their own."""

from dataclasses import dataclass

import casadi as ca
import clarabel
import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

import controllers
import dmpc


@dataclass
class AwkwardCase:
    """x+ = A x + B u with |u| <= u_max and |C x + D u| <= limit, at a cost of x'Qx + u'Ru + price'u.

    A row of C with one entry is a bound. The toolbox is told of each signal times its entry of `units`.
    """

    A: np.ndarray
    B: np.ndarray
    agent: np.ndarray  # of each state, and then of each input
    Q: np.ndarray
    R: np.ndarray
    price: np.ndarray
    x0: np.ndarray
    u_max: np.ndarray
    C: np.ndarray
    D: np.ndarray
    limit: np.ndarray
    horizon: int
    units: np.ndarray
    margin: float = np.inf  # the fraction by which the limits are wider than the narrowest that can be met

    def mpc(self, **options):
        n = len(self.A)
        is_bound = ((self.C != 0).sum(axis=1) == 1) & ~self.D.any(axis=1)
        bound = np.append(np.full(n, np.inf), self.u_max)
        bound[self.C[is_bound].argmax(axis=1)] = self.limit[is_bound]

        self.net = dmpc.Network()
        parts = [self.net.subsystem(f"a{i}") for i in range(self.agent.max() + 1)]
        signals = [
            (parts[agent].state if k < n else parts[agent].input)(f"s{k}", lower=-limit, upper=limit)
            for k, (agent, limit) in enumerate(zip(self.agent, bound * self.units, strict=True))
        ]
        true = ca.vertcat(*signals) / ca.DM(self.units)
        following = ca.sparsify(ca.DM(np.hstack([self.A, self.B]))) @ true
        for k in range(n):
            parts[self.agent[k]].next(signals[k], following[k] * self.units[k])

        rows = ca.sparsify(ca.DM(np.hstack([self.C, self.D]))) @ true
        shared = {f"c{k}": [rows[k] <= self.limit[k], rows[k] >= -self.limit[k]] for k in np.flatnonzero(~is_bound)}
        paid = {}
        for k in np.flatnonzero(self.price):
            name = parts[self.agent[n + k]].name
            paid[name] = paid.get(name, 0) + self.price[k] * true[n + k]
        Q, R = np.split(np.append(self.Q, self.R) / self.units**2, [n])
        return controllers.MPC(self.net, self.horizon, Q=Q, R=R, stage_cost=paid, constraints=shared, **options)

    @property
    def first_state(self):
        return self.x0 * self.units[: len(self.A)]

    def cost(self, x, u):
        return np.sum(self.Q * x**2) + np.sum(self.R * u**2 + self.price * u)

    def roll(self, u):
        x = [self.x0]
        for step in u:
            x.append(self.A @ x[-1] + self.B @ step)
        return np.array(x)

    def excess(self, x, u):
        """The largest fraction by which a limit is exceeded."""
        return (np.abs(x[1:] @ self.C.T + u @ self.D.T) / self.limit - 1).max(initial=-1.0)

    def _transcription(self):
        """In the variables x_1 ... x_N and u_0 ... u_N-1: the dynamics, their right side, the rows and the bounds."""
        N, n = self.horizon, len(self.A)
        one = sp.eye_array(N)
        dynamics = sp.hstack([sp.eye_array(N * n) - sp.kron(sp.eye_array(N, k=-1), self.A), -sp.kron(one, self.B)])
        rows = sp.hstack([sp.kron(one, self.C), sp.kron(one, self.D)])
        bound = np.append(np.full(N * n, np.inf), np.tile(self.u_max, N))
        return dynamics, np.append(self.A @ self.x0, np.zeros((N - 1) * n)), rows, bound

    def narrowest(self):
        """The least multiple of the limits that can be met, or None if HiGHS cannot tell.

        Unbounded inputs are kept within 100. Through a coupling of 1e-9, one of 1e9 could meet any limit.
        """
        dynamics, start, rows, bound = self._transcription()
        bound[len(start) :] = bound[len(start) :].clip(max=100)
        limit = np.tile(self.limit, 2 * self.horizon)[:, None]
        found = linprog(
            np.append(np.zeros(len(bound)), 1),
            sp.hstack([sp.vstack([rows, -rows]), -limit]),
            np.zeros(len(limit)),
            sp.hstack([dynamics, np.zeros((len(start), 1))]),
            start,
            [*zip(-bound, bound, strict=True), (0, None)],
            options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
        )
        return found.fun if found.success else None

    def optimum(self, widening=0.0):
        """The least cost with the limits widened by this fraction, or None if Clarabel is not sure of it."""
        dynamics, start, rows, bound = self._transcription()
        N = self.horizon
        is_bounded = np.isfinite(bound)
        limited = sp.vstack([rows, sp.eye_array(len(bound), format="csr")[is_bounded]])
        limit = np.append(np.tile(self.limit * (1 + widening), N), bound[is_bounded])
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = 1e-10
        settings.reduced_tol_feas = settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = 1e-8
        found = clarabel.DefaultSolver(
            sp.csc_matrix(sp.diags_array(2 * np.append(np.tile(self.Q, N), np.tile(self.R, N)))),
            np.append(np.zeros(len(start)), np.tile(self.price, N)),
            sp.csc_matrix(sp.vstack([dynamics, limited, -limited])),
            np.concatenate([start, limit, limit]),
            [clarabel.ZeroConeT(len(start)), clarabel.NonnegativeConeT(2 * len(limit))],
            settings,
        ).solve()
        is_sure = found.status in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved)
        return found.obj_val + self.Q @ self.x0**2 if is_sure else None


def random_graph(rng):
    agents = int(rng.integers(2, 8))
    tree = nx.Graph((k, int(rng.integers(k))) for k in range(1, agents))
    grid = nx.convert_node_labels_to_integers(nx.grid_2d_graph(2 + int(rng.random() < 0.3), int(rng.integers(2, 4))))
    return [tree, nx.star_graph(agents - 1), grid][rng.integers(3)]


def awkward_case(seed):
    """Its `margin` is negative if it is infeasible."""
    rng = np.random.default_rng(seed)
    graph = random_graph(rng)
    agents = len(graph)
    near = nx.to_numpy_array(graph, range(agents))
    state_agent = np.repeat(range(agents), rng.integers(1, 5, agents))
    input_agent = np.repeat(range(agents), np.r_[1, rng.integers(0, 3, agents - 1)])
    n, m = len(state_agent), len(input_agent)

    def faded(values, chance):
        """Some of the values made tiny, and as many made zero."""
        draw = rng.random(values.shape)
        return values * np.where(draw < chance, 10 ** rng.uniform(-12, -3, values.shape), draw > 2 * chance)

    strength = near * faded(10 ** rng.uniform(-1.5, 0, near.shape), rng.choice([0, 0.2, 0.45]))

    def blocks(columns, density):
        own = state_agent[:, None] == columns
        links = strength[np.ix_(state_agent, columns)] * (rng.random(own.shape) < density)
        return rng.standard_normal(own.shape) * (own * (rng.random(own.shape) < 0.8) + links / 2)

    A, B = blocks(state_agent, 0.5), blocks(input_agent, rng.choice([0, 0.3]))
    for agent in range(agents):
        own = np.ix_(*[state_agent == agent] * 2)
        size = len(A[own])
        integrators = np.eye(size) + np.eye(size, k=1) * rng.uniform(0.05, 1)
        A[own] = integrators if rng.random() < 0.3 else np.linalg.qr(A[own])[0] * rng.uniform(0.5, 1.2)

    chance = rng.choice([0, 0.15, 0.4])
    Q, R = faded(10 ** rng.uniform(-1, 1, n), chance), faded(10 ** rng.uniform(-2, 1, m), chance)
    price = np.zeros(m)
    if rng.random() < 0.4:
        price = faded(rng.standard_normal(m), chance / 2)
        if rng.random() < 0.5:
            Q, R = np.split(np.append(Q, R) * rng.choice([0, 1e-12, 1e-6]), [n])
    if not (Q.any() or R.any() or price.any()):
        Q[0] = 1.0
    u_max = np.where((R > 1e-2) & (rng.random(m) < 0.3), np.inf, rng.uniform(0.2, 2, m))

    C = np.eye(n)[rng.random(n) < 0.5]
    for first, second in graph.edges:
        if rng.random() < 0.3:
            ends = [rng.choice(np.flatnonzero(state_agent == agent)) for agent in (first, second)]
            C = np.vstack([C, np.eye(n)[ends[0]] - np.eye(n)[ends[1]]])
    D = np.zeros((len(C), m))
    if rng.random() < 0.3:
        C, D = np.vstack([C, np.zeros(n)]), np.vstack([D, np.ones(m)])

    units = 10 ** rng.uniform(-3, 3, n + m) if rng.random() < 0.3 else np.ones(n + m)
    agent = np.append(state_agent, input_agent)
    x0, limit, horizon = rng.uniform(-2, 2, n), rng.uniform(1, 2, len(C)), int(rng.integers(2, 13))
    case = AwkwardCase(A, B, agent, Q, R, price, x0, u_max, C, D, limit, horizon, units)
    narrowest = case.narrowest() if len(C) else 0.0
    if narrowest is None:
        case.C, case.D, case.limit = C[:0], D[:0], limit[:0]
    elif narrowest > 1e-3:
        case.margin = rng.choice([1, 1, -0.5]) * 10 ** rng.uniform(-7, 0)
        case.limit = limit * narrowest * (1 + case.margin)
    return case


def fault_in(case, decision):
    """What is untrue or missing in a decision, if anything. Within 1e-5 of a limit, either verdict on it is true."""
    if decision.status is dmpc.Status.INFEASIBLE:
        return "false INFEASIBLE" if case.margin > 0 else None
    if decision.status is not dmpc.Status.CONVERGED:
        return "unsolved" if case.margin > 0 else "not proved infeasible"

    u = decision.plan.u / case.units[len(case.A) :]
    x = case.roll(u)
    excess = max(case.excess(x, u), (np.abs(u) / case.u_max - 1).max())
    if excess > 1e-5 * max(1, np.abs(x).max() / case.limit.min(initial=np.inf)):
        return f"false CONVERGED: a limit is exceeded by {excess:.2g}"
    cost = case.cost(x, u)
    accuracy = 1e-4 * max(abs(cost), np.abs(case.price * u).sum()) + 1e-8
    if abs(decision.cost - cost) > accuracy:
        return f"false CONVERGED: the plan costs {cost}, not {decision.cost}"
    optimum = case.optimum() if case.margin > 0 else None
    if optimum is not None and cost > optimum + accuracy:
        return f"false CONVERGED: {cost} is above the optimum {optimum}"
    return None


def steerable_case(seed):
    """One whose state can be brought to zero within its horizon and its limits, though the plant may be unstable."""
    rng = np.random.default_rng(seed)
    while True:
        case = awkward_case(int(rng.integers(2**32)))
        n, m = case.B.shape
        case.A *= rng.uniform(0.8, 1.6) / np.abs(np.linalg.eigvals(case.A)).max()
        case.horizon = int(rng.integers(4, 13))
        powers = [np.linalg.matrix_power(case.A, k) for k in range(case.horizon + 1)]
        steering = np.hstack([power @ case.B for power in reversed(powers[:-1])])
        if steering.shape[1] >= n + 2 and np.linalg.cond(steering) < 1e3:
            break

    # The least-squares inputs are feasible, with a little room, and the optimal ones run into the limits.
    u = -(np.linalg.pinv(steering) @ powers[-1] @ case.x0).reshape(-1, m)
    case.u_max = np.abs(u).max(axis=0) * rng.uniform(1.05, 1.5, m) + 0.01
    case.limit = np.abs(case.roll(u)[1:] @ case.C.T + u @ case.D.T).max(axis=0) * rng.uniform(1.05, 1.5) + 0.01
    case.Q, case.R, case.price = 10 ** rng.uniform(-1, 1, n), 10 ** rng.uniform(-1, 1, m), np.zeros(m)
    return case


def broken_guarantee(case, samples, **options):
    """How a closed loop with a terminal equality first broke the guarantee, if it did."""
    mpc = case.mpc(terminal="equality", on_failure="raise", **options)
    x, first, before = case.x0, None, None
    for sample in range(samples):
        decision = mpc.step(x * case.units[: len(x)])
        first = first or decision
        states, u = np.split(case.units, [len(x)])
        states, u = decision.plan.x / states, decision.plan.u / u
        size = np.abs(first.plan.x / case.units[: len(x)]).max()
        if max(case.excess(states, u), np.abs(states[-1]).max() / size) > 1e-5:
            return f"the plan of sample {sample} is infeasible"
        if (
            before is not None
            and decision.cost > before.cost - before.stage_cost + 1e-5 * before.cost + 1e-9 * first.cost
        ):
            return f"the cost rose from {before.cost} to {decision.cost} at sample {sample}"
        x, before = case.A @ x + case.B @ u[0], decision
    return None
