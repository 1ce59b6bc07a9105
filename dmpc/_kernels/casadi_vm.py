"""A virtual machine that runs a CasADi function's instructions on many points at once.

CasADi's own machine interprets every instruction anew for each point, and its generated code needs a C compiler. Here
an instruction is decoded once for a block of points, and the loop over those uses SIMD. The arithmetic is the same.
"""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import casadi as ca
import numpy as np

from dmpc._arrays import Array, Indices, starts
from dmpc._kernels.jit import device_function, kernel
from dmpc._kernels.simd import pointer_at


class VMSettings(NamedTuple):
    # The points that run together. With fewer, decoding takes more of the time. With more, their registers no longer
    # fit in the nearest cache.
    block_size: int = 64
    # A longer function is left to CasADi, since reading its instructions from Python would hold up the set-up.
    max_instructions: int = 60_000


SETTINGS = VMSettings()


class Op(IntEnum):
    """CasADi's operations, numbered independently of it, since the compile cache outlives a release of CasADi."""

    INPUT, OUTPUT, CONST, ADD, SUB, MUL, DIV, NEG, SQ, TWICE, INV, SQRT, EXP, LOG = range(14)
    SIN, COS, TANH, POW, CONSTPOW, FMIN, FMAX, LT, LE, NOT, IF_ELSE_ZERO = range(14, 25)
    EQ, FABS, SIGN = range(25, 28)


_OPCODES = {getattr(ca, f"OP_{operation.name}"): operation for operation in Op}


class CasadiVM:
    """A function that takes and returns a row for each point, with all its inputs, or outputs, side by side.

    `code` has a row for each instruction: the operation, its target, and its two operands.
    """

    def __init__(self, code: Indices, constants: Array, function: ca.Function) -> None:
        self._code = code
        self._constants = constants
        self._register_shape = function.sz_w() + 1, SETTINGS.block_size
        self._inputs = function.nnz_in()
        self._outputs = function.nnz_out()
        self(np.zeros((0, self._inputs)))  # load the kernel now rather than in the first sample

    @classmethod
    def of(cls, function: ca.Function) -> CasadiVM | None:
        """Translate a function. Return None if it is too long, or uses an operation that is left to CasADi."""
        count = function.n_instructions()
        if count > SETTINGS.max_instructions:
            return None
        input_starts = starts(np.array([function.nnz_in(k) for k in range(function.n_in())])).tolist()
        output_starts = starts(np.array([function.nnz_out(k) for k in range(function.n_out())])).tolist()
        code = []
        constants = np.zeros(count)
        for k in range(count):
            operation = _OPCODES.get(function.instruction_id(k))
            if operation is None:
                return None
            sources = function.instruction_input(k) or [0]
            targets = function.instruction_output(k)
            if operation == Op.INPUT:
                sources = [input_starts[sources[0]] + sources[1]]
            elif operation == Op.OUTPUT:
                targets = [output_starts[targets[0]] + targets[1]]
            elif operation == Op.CONST:
                constants[k] = function.instruction_constant(k)
            code.append((operation, targets[0], sources[0], sources[-1]))
        return cls(np.array(code, dtype=np.int64).reshape(count, 4), constants, function)

    def __call__(self, points: Array) -> Array:
        if points.shape[1] != self._inputs:  # the kernel reads memory unchecked
            raise ValueError(f"The points have {points.shape[1]} entries each; give {self._inputs}.")
        results = np.empty((len(points), self._outputs))
        registers = np.empty(self._register_shape)
        _run(self._code, self._constants, np.ascontiguousarray(points, dtype=float), registers, results)
        return results


@kernel
def _run(code: Indices, constants: Array, points: Array, registers: Array, results: Array) -> None:
    inputs = points.shape[1]
    outputs = results.shape[1]
    block_size = SETTINGS.block_size
    for first in range(0, len(points), block_size):
        count = min(block_size, len(points) - first)
        for k in range(len(code)):
            operation, target, source, other = code[k, 0], code[k, 1], code[k, 2], code[k, 3]
            r = pointer_at(registers, target * block_size)
            a = pointer_at(registers, source * block_size)
            b = pointer_at(registers, other * block_size)
            if operation == Op.MUL:
                for j in range(count):
                    r[j] = a[j] * b[j]
            elif operation == Op.ADD:
                for j in range(count):
                    r[j] = a[j] + b[j]
            elif operation == Op.SUB:
                for j in range(count):
                    r[j] = a[j] - b[j]
            elif operation == Op.DIV:
                for j in range(count):
                    r[j] = a[j] / b[j]
            elif operation == Op.CONST:
                for j in range(count):
                    r[j] = constants[k]
            elif operation == Op.INPUT:
                a = pointer_at(points, first * inputs + source)
                for j in range(count):
                    r[j] = a[j * inputs]
            elif operation == Op.OUTPUT:
                r = pointer_at(results, first * outputs + target)
                for j in range(count):
                    r[j * outputs] = a[j]
            else:
                for j in range(count):
                    r[j] = _apply(operation, a[j], b[j])


@device_function
def _apply(operation: int, a: float, b: float) -> float:
    """Evaluate one of the operations that have no loop of their own."""
    if operation == Op.NEG:
        return -a
    if operation == Op.SQ:
        return a * a
    if operation == Op.TWICE:
        return 2 * a
    if operation == Op.INV:
        return 1 / a
    if operation == Op.SQRT:
        return np.sqrt(a)
    if operation == Op.EXP:
        return np.exp(a)
    if operation == Op.LOG:
        return np.log(a)
    if operation == Op.SIN:
        return np.sin(a)
    if operation == Op.COS:
        return np.cos(a)
    if operation == Op.TANH:
        return np.tanh(a)
    if operation == Op.FMIN:
        return np.fmin(a, b)
    if operation == Op.FMAX:
        return np.fmax(a, b)
    if operation == Op.LT:
        return 1.0 if a < b else 0.0
    if operation == Op.LE:
        return 1.0 if a <= b else 0.0
    if operation == Op.EQ:
        return 1.0 if a == b else 0.0
    if operation == Op.FABS:
        return abs(a)
    if operation == Op.SIGN:
        return np.sign(a)
    if operation == Op.NOT:
        return 1.0 if a == 0 else 0.0
    if operation == Op.IF_ELSE_ZERO:
        return b if a != 0 else 0.0
    return a**b
