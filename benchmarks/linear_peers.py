"""The cases of `linear_networks` as one sparse QP, solved by PIQP and OSQP. Each keeps what it can between samples."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from linear_networks import Array, Case

Policy = Callable[[int, Array], Array]  # from the sample's number and the state to the first input


class CentralQP:
    """Minimise z'Hz / 2 + linear'z over z = (x_1..x_N, u_0..u_N-1, the soft bounds' excesses)."""

    def __init__(self, case: Case) -> None:
        self.case = case
        (n, m), N = case.B.shape, case.horizon
        free = np.tile([[-np.inf], [np.inf]], n)
        x_bounds = free if case.x_bounds is None else case.x_bounds
        softened = np.flatnonzero(np.isfinite(x_bounds).any(axis=0) & (case.soft is not None))
        k = len(softened)
        self._widths = n, m, k

        earlier = sp.hstack([sp.kron(sp.eye_array(N, k=-1), case.A), sp.csr_array((N * n, N * (m + k)))])
        self.dynamics = sp.csc_matrix(self._over_stages(sp.eye_array(n), -case.B, None) - earlier)
        rows = [(sp.csr_array((0, N * (n + m + k))), np.zeros(0))]
        if k:
            picked, excess = sp.eye_array(n, format="csr")[softened], -sp.eye_array(k)
            rows.append((self._over_stages(picked, None, excess), x_bounds[1, softened]))
            rows.append((self._over_stages(-picked, None, excess), -x_bounds[0, softened]))
            x_bounds = free
        if case.state_rows:
            rows.append((self._over_stages(case.state_rows[0], None, None), case.state_rows[1]))
        if case.input_rows:
            rows.append((self._over_stages(None, case.input_rows[0], None), case.input_rows[1]))
        self.rows = sp.csc_matrix(sp.vstack([matrix for matrix, _ in rows]))
        self.cap = np.concatenate([np.tile(cap, N) for _, cap in rows])
        self.dynamics.eliminate_zeros()
        self.rows.eliminate_zeros()

        self.bounds = np.hstack([np.tile(x_bounds, N), np.tile(case.u_bounds, N), np.tile([[0], [np.inf]], N * k)])
        self.hessian = sp.diags(2 * np.r_[np.tile(case.Q, N), np.tile(case.R, N), np.zeros(N * k)], format="csc")
        self._pull = np.zeros(N * n) if case.target is None else np.tile(-2 * case.Q * case.target, N)
        self._penalty = np.full(N * k, case.soft or 0.0)
        self._first_input = slice(N * n, N * n + m)

    def piqp(self, tolerance: float) -> Policy:
        from piqp import PIQP_SOLVED, SparseSolver

        solver = SparseSolver()
        settings = solver.settings
        settings.eps_abs = settings.eps_rel = settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = tolerance
        linear, known = self._vectors(0, self.case.x0)
        rows = (self.rows, None, self.cap) if len(self.cap) else (None, None, None)
        solver.setup(self.hessian, linear, self.dynamics, known, *rows, *self.bounds)

        def policy(t: int, x: Array) -> Array:
            linear, known = self._vectors(t, x)
            solver.update(c=linear, b=known)
            if (status := solver.solve()) != PIQP_SOLVED:
                raise RuntimeError(f"PIQP: {status}")
            return solver.result.x[self._first_input].copy()

        return policy

    def osqp(self, tolerance: float) -> Policy:
        from osqp import OSQP

        bounded = np.isfinite(self.bounds).any(axis=0)
        rows = sp.vstack([self.dynamics, self.rows, sp.eye(len(bounded), format="csr")[bounded]], format="csc")
        lower = np.r_[np.full(len(self.cap), -np.inf), self.bounds[0, bounded]]
        upper = np.r_[self.cap, self.bounds[1, bounded]]
        linear, known = self._vectors(0, self.case.x0)
        solver = OSQP()
        settings = {"eps_abs": tolerance, "eps_rel": tolerance, "check_termination": 5, "verbose": False}
        solver.setup(self.hessian, linear, rows, np.r_[known, lower], np.r_[known, upper], max_iter=20000, **settings)

        def policy(t: int, x: Array) -> Array:
            linear, known = self._vectors(t, x)
            solver.update(q=linear, l=np.r_[known, lower], u=np.r_[known, upper])
            return solver.solve(raise_error=False).x[self._first_input].copy()

        return policy

    def _over_stages(self, *blocks: sp.sparray | None) -> sp.csc_array:
        """The rows of all stages, from one stage's blocks on the states, the inputs and the excesses."""
        rows = next(block.shape[0] for block in blocks if block is not None)
        stages = sp.eye_array(self.case.horizon)
        filled = (
            sp.csr_array((rows, width)) if block is None else block
            for block, width in zip(blocks, self._widths, strict=True)
        )
        return sp.hstack([sp.kron(stages, block) for block in filled], format="csc")

    def _vectors(self, t: int, x: Array) -> tuple[Array, Array]:
        """The linear cost, and the right-hand side of the dynamics."""
        case = self.case
        ahead = slice(t, t + case.horizon)
        price = np.zeros(case.horizon * case.B.shape[1]) if case.price is None else case.price[ahead].ravel()
        known = np.zeros(self.dynamics.shape[0]) if case.load is None else case.load[ahead].flatten()
        known[: len(x)] += case.A @ x
        return np.r_[self._pull, price, self._penalty], known
