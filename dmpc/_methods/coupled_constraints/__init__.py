"""Methods for problems in which agents have their own costs and share constraints::

    minimise    sum of f_i(z_i),  with each z_i in the agent's own polyhedron Z_i
    subject to  row_lower <= sum of G_i z_i <= row_upper

The methods' equations are written for an equality, sum of G_i z_i = g, with Lagrange multipliers lambda (`prices` in
the code). For an inequality the multiplier is projected. `|v|_R^2` stands for v'Rv.
"""

from dmpc._methods.coupled_constraints.admm import ADMM
from dmpc._methods.coupled_constraints.dual_fast_gradient import DualFastGradient
from dmpc._methods.coupled_constraints.dual_interior_point import DualInteriorPoint
from dmpc._methods.coupled_constraints.dual_preconditioner import add_proximal_term
from dmpc._methods.coupled_constraints.dual_quasi_newton import DualQuasiNewton
from dmpc._methods.coupled_constraints.dual_subgradient import DualSubgradient
from dmpc._methods.coupled_constraints.interior_point import InteriorPoint
from dmpc._methods.coupled_constraints.partial_inverse import PartialInverse
from dmpc._methods.coupled_constraints.primal_subgradient import PrimalSubgradient
from dmpc._methods.coupled_constraints.proximal_multipliers import ProximalMultipliers
from dmpc._methods.coupled_constraints.reduced_gradient import ReducedGradient, reaches_only_input_bounds
from dmpc._qp import DistributedQP, Solver

__all__ = [
    "ADMM",
    "DualFastGradient",
    "DualInteriorPoint",
    "DualQuasiNewton",
    "DualSubgradient",
    "InteriorPoint",
    "PartialInverse",
    "PrimalSubgradient",
    "ProximalMultipliers",
    "ReducedGradient",
    "choose",
    "reaches_only_input_bounds",
]


def choose(group: DistributedQP) -> tuple[Solver, str]:
    """The method that `auto` stands for, and why."""
    if group.exchange.lossy:
        return ADMM(), "it converges although messages are lost"
    local = group.subproblems()
    _, needs_prox = add_proximal_term(group, local, prox=1.0)
    group.release(local)
    if needs_prox:
        return ADMM(), "some costs are not strongly convex in the coupled variables"
    return DualQuasiNewton(), "the costs are strongly convex in the coupled variables"
