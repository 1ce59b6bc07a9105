"""The distributed quadratic program (QP): one process's part of it, the protocol of a method, and the loop.

A `QPSolver` takes matrices and vectors and returns a `QPResult`. Nothing here knows of plants or horizons.
"""

from dmpc._qp.consensus import ConsensusMatrices, ConsensusQP, ConsensusVectors
from dmpc._qp.consensus_links import Neighbours, own_rows
from dmpc._qp.data import Entries, QPMatrices, QPStructure, QPVectors
from dmpc._qp.distributed import DistributedQP
from dmpc._qp.driver import Callback, throttled
from dmpc._qp.fixed_pattern import FixedPatternCSR
from dmpc._qp.local import LocalQPs
from dmpc._qp.messages import (
    NAMED_CONSTRAINTS,
    gather_reports,
    no_optimum_message,
    not_finite_message,
    stopped_early_message,
)
from dmpc._qp.method import Iteration, Solver
from dmpc._qp.optimality import Gap, OptimalityCheck, allowed_suboptimality, allowed_violation, least_allowed_violation
from dmpc._qp.polyhedron import Polyhedron
from dmpc._qp.portfolio import Alternative
from dmpc._qp.problem_class import ProblemClass
from dmpc._qp.qp_solver import QPResult, QPSolver
from dmpc._qp.scaling import tempered_scale
from dmpc._qp.successors import Successors
from dmpc._qp.termination import Budget, IterateSize, Termination, measure_iterate, narrowest_range
from dmpc._qp.verdict import Errors, Verdict, checked_tolerance, solve_and_verify

__all__ = [
    "NAMED_CONSTRAINTS",
    "Alternative",
    "Budget",
    "Callback",
    "ConsensusMatrices",
    "ConsensusQP",
    "ConsensusVectors",
    "DistributedQP",
    "Entries",
    "Errors",
    "FixedPatternCSR",
    "Gap",
    "IterateSize",
    "Iteration",
    "LocalQPs",
    "Neighbours",
    "OptimalityCheck",
    "Polyhedron",
    "ProblemClass",
    "QPMatrices",
    "QPResult",
    "QPSolver",
    "QPStructure",
    "QPVectors",
    "Solver",
    "Successors",
    "Termination",
    "Verdict",
    "allowed_suboptimality",
    "allowed_violation",
    "checked_tolerance",
    "gather_reports",
    "least_allowed_violation",
    "measure_iterate",
    "narrowest_range",
    "no_optimum_message",
    "not_finite_message",
    "own_rows",
    "solve_and_verify",
    "stopped_early_message",
    "tempered_scale",
    "throttled",
]
