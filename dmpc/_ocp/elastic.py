"""The elastic reformulation, in which every constraint can stretch: the phase I problem of an OCP."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dmpc._arrays import Array
from dmpc._ocp.constraints import bounds_as_constraints
from dmpc._ocp.cost import QuadraticCost
from dmpc._ocp.ocp import OCP
from dmpc._ocp.reformulation import Reformulation
from dmpc._ocp.soft import slack_variables, with_slacks_in
from dmpc._ocp.tables import Coefficients, CostResiduals


class Elastic(Reformulation):
    """Each state bound and hard path or terminal constraint gets a slack s of either sign: lower <= g - s <= upper.

    The dynamics and the limits on each input stay as they are, so the problem always has a solution.

    Attributes
    ----------
    bounded_states : ndarray
        The states whose bounds have become constraints, in the order of those. They follow the original constraints.
    rows, slacks : ndarray
        The constraints that stretch, and the stage variable of each one's slack.
    """

    def __init__(self, original: OCP) -> None:
        self.bounded_states = np.flatnonzero(original.variables.is_bounded[original.slices.x])
        ocp = bounds_as_constraints(original, self.bounded_states)
        self.rows = np.flatnonzero(ocp.constraints.can_be_violated)
        self.slacks = ocp.width + np.arange(len(self.rows))
        ocp = ocp.with_variables(slack_variables(ocp.constraints[self.rows], lower=-np.inf))
        super().__init__(original, with_slacks_in(ocp, self.rows, self.slacks, -1.0).without_nonlinear_cost())

    def penalised(self, units: Array) -> OCP:
        """The problem whose cost is |s / units|^2 / 2."""
        ocp = self.ocp
        count = len(self.slacks)
        where = ocp.variables[self.slacks]
        residuals = CostResiduals.of(count, agent=where.agent, first=where.first, last=where.last)
        weight = sp.csr_array(sp.diags_array(0.5 / units**2, shape=(count, count)))
        return replace(ocp, cost=QuadraticCost(residuals, Coefficients.selecting(self.slacks), weight))
