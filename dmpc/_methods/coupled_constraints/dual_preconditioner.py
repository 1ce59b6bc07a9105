"""The preconditioner of the dual methods: each agent's own diagonal block of the dual Hessian G H^-1 G'."""

from dataclasses import dataclass

import numpy as np

from dmpc import _kernels
from dmpc._arrays import Array, selector
from dmpc._methods.power_iteration import PowerIteration
from dmpc._qp import DistributedQP, LocalQPs


@dataclass(frozen=True)
class DualPreconditionerSettings:
    # A variable whose entry on the diagonal of the inverse reduced Hessian exceeds this gets a proximal term. A larger
    # limit leaves the dual ill-conditioned; a smaller one adds outer iterations to problems that need none.
    largest_inverse_hessian: float = 1e3
    # The curvature that is added to a variable at an active bound. Much less would not hold it. An infinite one would
    # make the block singular, and the step far too long if the bound is released.
    active_bound_weight: float = 300.0
    # The fraction of a block's own diagonal that is added to it, since its rows may be dependent. More blurs the block.
    block_regularisation: float = 1e-6
    # Added to the whole diagonal, for a row that no free variable can move. It must stay below any true entry.
    diagonal_regularisation: float = 1e-8


SETTINGS = DualPreconditionerSettings()


class DualPreconditioner:
    """A block-diagonal approximation M of the dual Hessian, and the local QPs that it is the Hessian for.

    The equality rows that an agent owns form one block: its own part G_i H_i^-1 G_i' exactly, and its neighbours'
    parts as a diagonal D. The block is never formed. It is applied through a sparse factorisation of::

        [ H_i   C_i'  G_i' ]
        [ C_i   0     0    ]      where C_i holds the agent's local equalities.
        [ G_i   0     -D   ]

    Inequality rows have D alone, so that the projection of their multipliers is a clip.

    Attributes
    ----------
    diagonal : ndarray
        D.
    lipschitz : float
        The largest eigenvalue of M^-1 G H^-1 G'.
    has_proximal_term : bool
        Whether any agent of the network needs one.
    """

    def __init__(self, group: DistributedQP, precondition: bool, prox: float) -> None:
        coupling = group.coupling
        self._group = group
        self._precondition = precondition
        self._prox = prox
        self._power_all_rows = PowerIteration(group.exchange, coupling.ids)
        self._power_inequalities = PowerIteration(group.exchange, coupling.ids)
        self.local = local = group.subproblems()
        self.has_proximal_term = False
        self.diagonal = np.ones(len(coupling.rows))
        self.lipschitz = 1.0

        has_equalities, has_inequalities = group.exchange.max(coupling.equality.any(), not coupling.equality.all())
        has_blocks = bool(precondition and has_equalities)
        self._is_mixed = bool(has_equalities and has_inequalities)

        # The blocks hold the owner's own terms of each equality row.
        rows = np.arange(len(coupling.rows))
        with group.exchange.reliably():
            term_row, row_owner, is_equality = group.spread(
                np.column_stack([rows, coupling.owner, coupling.equality])
            ).T
        self._term_in_block = (row_owner == coupling.term_agent) & (is_equality > 0) & has_blocks
        terms = coupling.pattern.entries
        self._block_entries = selector(self._term_in_block[terms.row])

        # Of the local QPs' KKT indices, they hold the variables and the equalities.
        local_size = len(local.agent)
        is_kept = np.zeros(local_size, dtype=bool)
        is_kept[: group.size] = has_blocks
        is_kept[local.equalities] = has_blocks
        local_row, local_column = local.pattern
        self._local_entries = selector(is_kept[local_row])

        # The coupling rows come after those, and the indices are then renumbered without gaps.
        coupling_indices = local_size + rows
        term_indices = local_size + term_row[terms.row[self._block_entries]].astype(np.int64)
        row = np.concatenate([local_row[self._local_entries], term_indices, coupling_indices])
        column = np.concatenate(
            [local_column[self._local_entries], terms.column[self._block_entries], coupling_indices]
        )
        renumbered = np.cumsum(np.append(is_kept, np.ones(len(rows), dtype=bool))) - 1
        entries = renumbered[row], renumbered[column], self._kkt_values()
        agent = np.append(local.agent[is_kept], coupling.owner)
        indices = _kernels.KKTIndices(agent, group.size, group.stage) if has_blocks else _kernels.KKTIndices(agent, 0)
        self._systems = _kernels.KKTSystems(indices, entries, renumbered[coupling_indices], group.exchange.threads)
        self._dual_step = _kernels.DualStep(self._systems)

    def refresh(self) -> None:
        """Derive the proximal terms, M and the Lipschitz constant from the QP's matrices."""
        group = self._group
        inverse_hessian_diagonal, self.has_proximal_term = add_proximal_term(group, self.local, self._prox)
        with self.local.unconstrained() as kkt:

            def dual_hessian(prices: Array) -> Array:
                return group.collect(group.G @ kkt.solve(group.G_T @ group.spread(prices)))

            if self._precondition:
                terms = group.G.power(2) @ inverse_hessian_diagonal
                terms = np.where(self._term_in_block, SETTINGS.block_regularisation * terms, terms)
                self.diagonal = group.collect(terms) + SETTINGS.diagonal_regularisation
                if self._is_mixed:
                    # Inequalities get a step size of their own. Or rows that are alike from stage to stage would
                    # shorten the step of all the others.
                    is_inequality = ~group.coupling.equality
                    inverse = is_inequality / self.diagonal
                    eigenvalue = self._power_inequalities.estimate(dual_hessian, lambda rows: inverse * rows)
                    self.diagonal[is_inequality] *= max(eigenvalue, 1.0)
                self.update_blocks()
            self.lipschitz = self._power_all_rows.lipschitz(dual_hessian, self.solve) or 1.0

    def update_blocks(self, *, with_active_set: bool = False) -> None:
        """Follow new matrices in the blocks alone, keeping the proximal terms, D and the Lipschitz constant.

        `with_active_set` treats the variables that are now at a bound as nearly fixed. M is then closer to the dual
        Hessian here, but no longer bounds it everywhere.
        """
        weight: Array | float = 0.0
        if with_active_set:
            weight = SETTINGS.active_bound_weight * np.abs(self.local.batch.active_bounds[: self._group.size])
        self._systems.set_values(self._kkt_values(weight))

    def solve(self, rows: Array) -> Array:
        """M^-1 times a value for each row."""
        return -self._systems.solve(rows)

    def ascent(self, row_values: Array, prices: Array, lipschitz: float) -> tuple[Array, Array, float]:
        """From G z at some multipliers: the projected dual gradient, M^-1 times that, and their size."""
        group = self._group
        return self._dual_step(row_values, prices, lipschitz, self.diagonal, group.row_lower, group.row_upper)

    def reset(self) -> None:
        self._power_all_rows.reset()
        self._power_inequalities.reset()

    def _kkt_values(self, weight: Array | float = 0.0) -> Array:
        """The entries of the blocks' KKT matrices, with `weight` added to the diagonal of H."""
        local = self.local.values
        local[self.local.diagonal] += weight
        return np.concatenate([local[self._local_entries], self._group.G.data[self._block_entries], -self.diagonal])


def add_proximal_term(group: DistributedQP, local: LocalQPs, prox: float) -> tuple[Array, bool]:
    """Give `local` a proximal term on its weakly convex variables, if any of those is in a coupling constraint.

    Returns the diagonal of the inverse Hessian with that term, and whether any agent needed it.
    """
    local.tune(prox=0.0)
    diagonal = _inverse_hessian_diagonal(local)
    is_weak = diagonal > SETTINGS.largest_inverse_hessian
    if not group.exchange.max(is_weak[group.G.indices].any())[0]:
        return diagonal, False
    local.tune(prox=np.where(is_weak, prox, 0.0))
    return _inverse_hessian_diagonal(local), True


def _inverse_hessian_diagonal(local: LocalQPs) -> Array:
    """On the null space of the local equalities."""
    with local.unconstrained() as kkt:
        return np.abs(kkt.inverse_diagonal())
