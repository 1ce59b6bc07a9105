"""The central reference for a nonlinear problem: IPOPT on the whole of it, with exact derivatives."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import casadi as ca
import numpy as np

from dmpc import _kernels
from dmpc._arrays import Array, Mask
from dmpc._comms import Exchange
from dmpc._interrupts import interruptible
from dmpc._methods import IPOPT_OPTIONS
from dmpc._nlp.base import Iterate, NLPResult, NLPSolver, NotFinite, SolveOptions
from dmpc._qp import Budget, IterateSize, Successors, Termination, measure_iterate, narrowest_range

# IPOPT's own tolerance is absolute and fixed. For one tighter than this, as a tiny answer needs, we magnify the cost.
USUAL_TOLERANCE = 1e-6


class IpoptData(NamedTuple):
    """The numbers of one instance of an NLP."""

    parameters: Array
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array
    scale: Array  # of each variable
    row_scale: Array
    is_priority: Mask  # as in `QPStructure`


class SymbolicNLP(Protocol):
    """An NLP that one group holds whole, and can state in CasADi."""

    @property
    def exchange(self) -> Exchange: ...

    @property
    def model_functions(self) -> Sequence[ca.Function]:
        """What `function` is built from. When one of them is replaced, it must be built again."""

    def function(self) -> ca.Function:
        """From the variables and the parameters to the cost and the values of the rows."""

    def initial_guess(self) -> Array: ...

    def ipopt_data(self, iterate: Iterate) -> IpoptData:
        """It raises `NotFinite` if the model is not defined at the iterate."""


class Ipopt(NLPSolver):
    """Not distributed. A whole solve counts as one iteration, and cannot be stopped early."""

    def __init__(self, nominal: SymbolicNLP) -> None:
        self._nlp = nominal
        self._model_functions = nominal.model_functions
        self._ipopt = _build(nominal.function())
        self._iterate = self._unknown_iterate()
        self._size = IterateSize()
        _kernels.load_norms()

    def start(self, nlp: SymbolicNLP) -> None:
        self._nlp = nlp
        self._iterate = self._iterate.completed(nlp.initial_guess)

    def solve(self, budget: Budget, options: SolveOptions) -> NLPResult:
        nlp = self._nlp
        try:
            data = nlp.ipopt_data(self._iterate)
        except NotFinite as error:
            return NLPResult(Termination.NOT_FINITE, self._iterate, np.inf, self._size, str(error))
        if any(new is not old for new, old in zip(nlp.model_functions, self._model_functions, strict=True)):
            self.update(nlp)

        lower, upper = data.lower / data.scale, data.upper / data.scale
        cost_weight = max(1.0, USUAL_TOLERANCE / (options.tolerance or USUAL_TOLERANCE))
        with interruptible():
            found = self._ipopt(
                x0=self._iterate.variables / data.scale,
                p=np.concatenate([data.parameters, data.scale, data.row_scale, [cost_weight]]),
                lbx=lower,
                ubx=upper,
                lbg=data.row_lower / data.row_scale,
                ubg=data.row_upper / data.row_scale,
            )
            statistics = self._ipopt.stats()
            variables, multipliers = found["x"].full().ravel(), found["lam_g"].full().ravel()
        budget.residuals.append(0.0)
        if statistics["success"]:
            self._iterate = Iterate(variables * data.scale, multipliers / (cost_weight * data.row_scale))
        z = self._iterate.variables / data.scale
        self._size = measure_iterate(nlp.exchange, z, data.is_priority, narrowest_range(lower, upper), 0.0)

        if not statistics["success"]:
            failure = f"IPOPT ended with {statistics['return_status']}"
            return NLPResult(Termination.LOCAL_QP_FAILED, self._iterate, np.inf, self._size, failure)
        termination = Termination.SMALL_RESIDUAL if options.tolerance else Termination.EXHAUSTED
        return NLPResult(termination, self._iterate, IPOPT_OPTIONS["ipopt.tol"] / cost_weight, self._size)

    def result(self) -> NLPResult:
        return NLPResult(Termination.IN_PROGRESS, self._iterate, np.inf, self._size)

    @property
    def iterate(self) -> Iterate:
        return self._iterate

    def warm_start(self, iterate: Iterate) -> None:
        self._iterate = iterate

    def linearise_at(self, variables: Array) -> None:
        self._iterate = Iterate(variables, self._iterate.multipliers)

    def shift(self, successors: Successors) -> None:
        self._iterate = self._iterate.shifted(successors)

    def reset(self) -> None:
        self._iterate = self._unknown_iterate()
        self._size = IterateSize()

    def update(self, nominal: SymbolicNLP) -> None:
        self._model_functions = nominal.model_functions
        self._ipopt = _build(nominal.function())

    def _unknown_iterate(self) -> Iterate:
        return Iterate(np.full(self._ipopt.numel_in("x0"), np.nan), np.zeros(self._ipopt.numel_in("lbg")))


def _build(function: ca.Function) -> ca.Function:
    """The scales are parameters, since they change from sample to sample."""
    z = ca.SX.sym("z", function.numel_in(0))
    scale = ca.SX.sym("scale", z.numel())
    parameters = ca.SX.sym("parameters", function.numel_in(1))
    cost, rows = function(z * scale, parameters)
    row_scale = ca.SX.sym("row_scale", rows.numel())
    weight = ca.SX.sym("cost_weight")
    problem = {"x": z, "p": ca.vertcat(parameters, scale, row_scale, weight), "f": weight * cost, "g": rows / row_scale}
    return ca.nlpsol("central", "ipopt", problem, IPOPT_OPTIONS)
