"""The problems of `nonlinear_plants` as functions of flat vectors, and their solution by IPOPT."""

import casadi as ca
import numpy as np
from nonlinear_plants import Problem


def rk4(rate, x, dt: float, steps: int):
    h = dt / steps
    for _ in range(steps):
        a = rate(x)
        b = rate(x + h / 2 * a)
        c = rate(x + h / 2 * b)
        x = x + h / 6 * (a + 2 * b + 2 * c + rate(x + h * c))
    return x


class Functions:
    """`model` holds the neighbours' states over a sample, and `plant` integrates the whole network finely."""

    def __init__(self, problem: Problem) -> None:
        X = [ca.SX.sym("x", agent.nx) for agent in problem.agents]
        U = [ca.SX.sym("u", agent.nu) for agent in problem.agents]
        x, u = ca.vertcat(*X), ca.vertcat(*U)
        previous_input = ca.SX.sym("previous_input", u.numel())
        rates = problem.f(X, U)

        def held(own: ca.SX, rate: ca.SX) -> ca.SX:
            return rk4(lambda state: ca.substitute(rate, own, state), own, problem.dt, problem.rk4)

        def weighted(weight: str, error: ca.SX) -> ca.SX:
            return ca.dot(ca.DM(problem.flat(weight)), error**2)

        whole_rate = ca.Function("rate", [x, u], [ca.vertcat(*rates)])
        self.model = ca.Function("model", [x, u], [ca.vertcat(*map(held, X, rates))])
        self.plant = ca.Function("plant", [x, u], [rk4(lambda z: whole_rate(z, u), x, problem.dt, 4 * problem.rk4)])

        error = x - problem.flat("xr")
        stage = weighted("Q", error) + weighted("R", u - problem.flat("ur")) + weighted("rate", u - previous_input)
        self.stage = ca.Function("stage", [x, u, previous_input], [stage + sum(problem.stage(X, U).values())])
        self.terminal = ca.Function("terminal", [x], [weighted("P", error) + sum(problem.terminal(X).values())])
        self.positive = ca.Function("positive", [x], [ca.vertcat(ca.SX(0, 1), *problem.positive(X).values())])


class Ipopt:
    """Multiple shooting, from the last answer and its multipliers shifted by a stage."""

    def __init__(self, problem: Problem, functions: Functions, tolerance: float) -> None:
        self._problem = problem
        N, nx, nu = problem.N, len(problem.flat("x0")), len(problem.flat("ul"))
        Z, x0, u0 = ca.MX.sym("z", nu + nx, N), ca.MX.sym("x", nx), ca.MX.sym("u", nu)
        U, following = Z[:nu, :], Z[nu:, :]
        X, previous_inputs = ca.horzcat(x0, following[:, :-1]), ca.horzcat(u0, U[:, :-1])
        cost = ca.sum2(functions.stage.map(N)(X, U, previous_inputs)) + functions.terminal(following[:, -1])
        rows = following - functions.model.map(N)(X, U)
        if inequalities := functions.positive.numel_out():
            rows = ca.vertcat(rows, functions.positive.map(N)(following))

        nlp = {"x": ca.vec(Z), "p": ca.vertcat(x0, u0), "f": cost, "g": ca.vec(rows)}
        settings = {"print_level": 0, "sb": "yes", "tol": tolerance, "warm_start_init_point": "yes", "mu_init": 1e-3}
        self._solver = ca.nlpsol("peer", "ipopt", nlp, {"ipopt": settings, "print_time": False, "expand": True})
        self._bounds = {
            "lbx": np.tile(np.r_[problem.flat("ul"), problem.flat("xl")], N),
            "ubx": np.tile(np.r_[problem.flat("uu"), problem.flat("xu")], N),
            "lbg": 0,
            "ubg": np.tile(np.r_[np.zeros(nx), np.full(inequalities, np.inf)], N),
        }
        first_input = np.clip(problem.flat("u0"), problem.flat("ul"), problem.flat("uu"))
        self._guess = {"x0": np.tile(np.r_[first_input, problem.flat("x0")], N)}

    def __call__(self, x: np.ndarray, previous_input: np.ndarray) -> tuple[np.ndarray, bool]:
        """The first input, and whether the solve converged."""
        N = self._problem.N
        found = self._solver(p=np.append(x, previous_input), **self._bounds, **self._guess)
        by_stage = {key: found[key].full().reshape(N, -1) for key in ("x", "lam_x", "lam_g")}
        self._guess = {f"{key}0": rows[[*range(1, N), -1]].ravel() for key, rows in by_stage.items()}
        return by_stage["x"][0, : len(previous_input)], self._solver.stats()["success"]
