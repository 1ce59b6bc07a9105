"""Every distributed control method, with default settings."""

import dmpc

BY_ROWS = [
    "admm",
    "dual_fast_gradient",
    "dual_interior_point",
    "dual_quasi_newton",
    "dual_subgradient",
    "interior_point",
    "partial_inverse",
    "primal_subgradient",
    "proximal_multipliers",
    dmpc.solvers.ADMM(gauss_seidel=True),
]
BY_INPUTS = ["reduced_gradient"]  # it takes only problems whose constraints are the dynamics and bounds
BY_COST = ["accelerated_jacobi", "cooperative", "coordinate_descent", "feasible_directions", "gauss_seidel", "jacobi"]


def label(solver):
    return solver if isinstance(solver, str) else "admm_gauss_seidel"
