"""The reduced gradient method: its iteration, and the simulations forward and backward in time that it rests on."""

from dmpc._methods.coupled_constraints.reduced_gradient.method import ReducedGradient, reaches_only_input_bounds

__all__ = ["ReducedGradient", "reaches_only_input_bounds"]
