"""An OCP's derivatives at one stage, for the whole network. They serve designs and checks, and no solver."""

import numpy as np
import scipy.sparse as sp

from dmpc._arrays import Array
from dmpc._ocp.cost_splitting import total_hessian
from dmpc._ocp.nonlinear_terms import NonlinearTerm
from dmpc._ocp.ocp import OCP
from dmpc._ocp.tables import Role


class StageDerivatives:
    """In the states and then the inputs, at these values of the stage variables. What is not finite counts as zero.

    Attributes
    ----------
    dynamics : sparse array
        [A B].
    variables : sparse array
        A row for each stage variable: the identity, and the Jacobians of the nonlinear outputs.
    is_finite : bool
        Whether those two were.
    """

    def __init__(self, ocp: OCP, stage: Array) -> None:
        self._ocp = ocp
        self._stage = stage
        self.is_finite = True
        linear = ocp.coefficients[ocp.coefficients.shift == 0]
        values = [linear.value]
        values += [self._of_term(term)[0].ravel() for term in ocp.nonlinear if not term.is_cost]
        is_present = np.append(ocp.coefficients.shift == 0, np.ones(sum(map(len, values[1:])), dtype=bool))
        row, column = (index[is_present] for index in ocp.jacobian_pattern())
        jacobian = sp.csr_array((np.concatenate(values), (row, column)), (len(ocp.constraints), ocp.width))
        jacobian = sp.csr_array(jacobian[:, ocp.slices.xu])
        jacobian.eliminate_zeros()
        self.dynamics = sp.csr_array(jacobian[ocp.slices.x])

        outputs = np.flatnonzero(ocp.constraints.role == Role.OUTPUT)
        places = ocp.constraints.defines[outputs], outputs
        defines = sp.csr_array((np.ones(len(outputs)), places), (ocp.width, len(ocp.constraints)))
        self.variables = sp.csr_array(sp.eye_array(ocp.width, ocp.slices.u.stop) + defines @ jacobian)

    def cost(self) -> sp.csr_array:
        """Half the Hessian of the cost, averaged over the stages. A weight on an input's change counts as on itself."""
        ocp = self._ocp
        horizon = ocp.horizon
        total = sp.csr_array((ocp.width, ocp.width))
        for first, last in ((0, horizon - 1), (horizon, horizon)):
            _, arguments, weight = total_hessian(ocp, first, last)
            present = arguments[arguments.shift == 0]
            reads = sp.csr_array((present.value, (present.line, present.variable)), (len(arguments), ocp.width))
            total += reads.T @ weight @ reads * ((last - first + 1) / horizon)
        for term in ocp.nonlinear:
            if term.is_cost:
                half = self._of_term(term)[1] / 2 * ((term.last - term.first + 1) / horizon)
                read = term.arguments[:, term.function.nonlinear_args]
                row, column = np.broadcast_arrays(read[:, :, None], read[:, None, :])
                total += sp.csr_array((half.ravel(), (row.ravel(), column.ravel())), total.shape)
        return sp.csr_array(self.variables.T @ total @ self.variables)

    def _of_term(self, term: NonlinearTerm) -> list[Array]:
        """Each member's Jacobian, and the Hessian of the sum of its entries."""
        points = np.hstack([self._stage[term.arguments], term.constants])
        derivatives = term.function.derivatives(points, np.ones((len(points), term.function.size)))[1:]
        self.is_finite &= term.is_cost or bool(np.isfinite(derivatives[0]).all())
        return [np.nan_to_num(part, posinf=0, neginf=0) for part in derivatives]
