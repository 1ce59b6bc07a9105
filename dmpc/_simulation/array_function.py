"""CasADi expressions, evaluated on NumPy's arrays."""

import casadi as ca
import numpy as np

from dmpc._arrays import Array


class ArrayFunction:
    """An expression as a function of arrays, without the cost of converting to CasADi's matrices."""

    def __init__(self, symbols: ca.SX, expression: ca.SX) -> None:
        self._function = ca.Function("plant", [symbols], [ca.densify(expression)])
        self._argument = np.zeros(symbols.numel())
        self._result = np.zeros(expression.numel())
        self._buffer, self._evaluate = self._function.buffer()
        self._buffer.set_arg(0, self._argument.data)
        self._buffer.set_res(0, self._result.data)

    def __call__(self, argument: Array) -> Array:
        if self._result.size:
            self._argument[:] = argument
            self._evaluate()
        return self._result.copy()
