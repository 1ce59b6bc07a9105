"""The primal-dual interior-point method: the iteration, its Newton system, and their elimination along a tree."""

from dmpc._methods.coupled_constraints.interior_point.method import InteriorPoint

__all__ = ["InteriorPoint"]
