"""Networks, their signals, the structure read from their expressions, and discretisation."""

from dmpc._model.batched_functions import BatchedFunction
from dmpc._model.discretisation import Discretisation
from dmpc._model.expression_templates import Template, templates
from dmpc._model.integrators import Integrator, whole_integrator
from dmpc._model.linear import linear_network
from dmpc._model.linearisation import linearise, partial_jacobian
from dmpc._model.model import Model, model_of
from dmpc._model.network import Network, Subsystem
from dmpc._model.operating_point import OperatingPoint, steady_state
from dmpc._model.pickling import HoldsSymbols, Pickled
from dmpc._model.reach import integrated_states
from dmpc._model.signals import Layout, Signal, as_table, hold_last, is_named, weight_matrix
from dmpc._model.split import split_system
from dmpc._model.structure import affine, affine_equations, linear_dynamics, linear_steps, quadratic
from dmpc._model.zero_order_hold import sampled

__all__ = [
    "BatchedFunction",
    "Discretisation",
    "HoldsSymbols",
    "Integrator",
    "Layout",
    "Model",
    "Network",
    "OperatingPoint",
    "Pickled",
    "Signal",
    "Subsystem",
    "Template",
    "affine",
    "affine_equations",
    "as_table",
    "hold_last",
    "integrated_states",
    "is_named",
    "linear_dynamics",
    "linear_network",
    "linear_steps",
    "linearise",
    "model_of",
    "partial_jacobian",
    "quadratic",
    "sampled",
    "split_system",
    "steady_state",
    "templates",
    "weight_matrix",
    "whole_integrator",
]
