"""What a release has made public keeps working: its names and arguments, and the way to add a method.

`samples/public_interface.json` lists the released interface. A name or an argument with a default may be added to
the code; an entry of the file may never be removed or changed. To add what is new to the file, run

    python -P tests/test_public_interface.py

which only ever adds, and writes nothing while the code breaks an entry. The tests use public imports alone.
"""

import dataclasses
import enum
import inspect
import json
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import controllers
import dmpc
import dmpc.plot
import dmpc.problems
import dmpc.solvers
import plants
from dmpc.problems import ProblemClass

SAMPLE = Path(__file__).parent / "samples" / "public_interface.json"
MODULES = dmpc, dmpc.solvers, dmpc.problems, dmpc.plot, controllers, plants
PROTOCOLS = (
    "__call__",
    "__class_getitem__",
    "__contains__",
    "__eq__",
    "__getitem__",
    "__hash__",
    "__iter__",
    "__len__",
)
VARIADIC = ("variadic positional", "variadic keyword")

# The interface is a dict of entries, and each entry a dict of facts. An entry holds as long as all its facts do.


def exported():
    return {f"{module.__name__}.{name}": getattr(module, name) for module in MODULES for name in module.__all__}


def is_ours(cls):
    return cls.__module__.partition(".")[0] in ("dmpc", "controllers", "plants")


def definer(cls, name):
    """The class from which `cls` has an attribute. Those of Python's own classes vary with its version."""
    return next((base for base in cls.__mro__ if name in vars(base)), object)


def describe_parameters(path, function, *, skip_self=False):
    entries = {}
    for position, parameter in enumerate(list(inspect.signature(function).parameters.values())[skip_self:]):
        if parameter.name.startswith("_"):
            continue
        facts = {"kind": parameter.kind.description}
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            facts["position"] = position
        if parameter.default is not parameter.empty:
            facts["default"] = repr(parameter.default)
        entries[f"{path}({parameter.name})"] = facts
    return entries


def describe_members(path, cls):
    """The attributes, methods, fields and protocols of a class."""
    entries = {}
    for name in dir(cls):
        if name.startswith("_") or not is_ours(definer(cls, name)):
            continue
        member = inspect.getattr_static(cls, name)
        if inspect.isfunction(member) or isinstance(member, classmethod | staticmethod):
            entries[f"{path}.{name}"] = {"kind": "method"}
            entries |= describe_parameters(f"{path}.{name}", getattr(cls, name), skip_self=inspect.isfunction(member))
        else:
            entries[f"{path}.{name}"] = {"kind": "attribute"}
    for field in dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ():
        if not field.name.startswith("_"):
            entries[f"{path}.{field.name}"] = {"kind": "attribute", "field": True}
    for position, name in enumerate(getattr(cls, "_fields", ())):  # a named tuple can be unpacked
        entries[f"{path}.{name}"] = {"kind": "attribute", "position": position}
    for name in PROTOCOLS:
        # Every class inherits an `__eq__` that compares identities. The protocol is to compare values.
        if getattr(cls, name, None) is not object.__eq__ and vars(definer(cls, name)).get(name) is not None:
            entries[f"{path}.{name}"] = {"kind": "protocol"}
    for base in cls.__mro__[1:]:
        if base in exported().values() or base.__name__ in ("Mapping", "RuntimeError", "RuntimeWarning", "tuple"):
            entries[f"{path} < {base.__name__}"] = {"kind": "base class"}
    return entries


def describe(path, thing):
    """An exported module, function or class."""
    if inspect.ismodule(thing):
        return {path: {"kind": "module"}}
    if not inspect.isclass(thing):
        return {path: {"kind": "function"}} | describe_parameters(path, thing)
    entries = {path: {"kind": "class"}}
    if issubclass(thing, enum.Enum):
        return entries | {f"{path}.{member.name}": {"kind": "enum member", "value": member.value} for member in thing}
    if is_ours(definer(thing, "__init__")):
        entries |= describe_parameters(path, thing.__init__, skip_self=True)
    if issubclass(thing, dmpc.solvers.Solver) and hasattr(thing, "name"):
        entries[f"solver={thing.name}"] = {"kind": "solver name", "settings": thing.__name__}
    return entries | describe_members(path, thing)


def real_objects():
    """Instances, whose attributes their classes do not all show. A class with no public name goes by its place."""
    net = dmpc.linear_network({(0, 0): 0.5, (1, 0): 0.5, (1, 1): 0.5}, {(0, 0): 1, (1, 1): 1})
    net.sensor("first", net["0.x"], 1.0)
    net.sensor("second", net["1.x"], 1.0)
    mpc = controllers.MPC(net, 2, Q=1, R=1, solver="admm")
    mhe = controllers.MHE(net, 2, process_covariance=1.0)
    decision = mpc.step([1, 2])
    estimates = mhe.run(np.ones((2, 2)), np.zeros((2, 2)))
    run = dmpc.simulate(net, mpc, [1, 2], 2, estimator=mhe)
    solution = dmpc.solve(coupled_constraints(), "admm", history="x")
    return {
        "controllers.Decision": decision,
        "controllers.Decision.traffic[link]": next(iter(decision.traffic.values())),
        "controllers.Decision.traffic": decision.traffic,
        "controllers.Estimate": estimates[0],
        "controllers.Estimates": estimates,
        "controllers.MHE": mhe,
        "controllers.MPC": mpc,
        "controllers.Plan": decision.plan,
        "dmpc.Network": net,
        "dmpc.OperatingPoint": plants.quadruple_tank_point(),
        "dmpc.Run": run,
        "dmpc.Run.estimates": run.estimates,
        "dmpc.Run.plans[sample]": run.plans[0],
        "dmpc.Solution": solution,
        "dmpc.Solution.history": solution.history,
        "dmpc.SolverError": dmpc.SolverError("failed", decision),
        "dmpc.Study": dmpc.study(lambda seed: run, {"seed": [0]}, workers=1),
        "dmpc.Subsystem": net.subsystems[0],
    }


def present_interface():
    entries = {}
    objects = real_objects()
    for path, thing in objects.items():
        entries |= {
            f"{path}.{name}": {"kind": "attribute"} for name in getattr(thing, "__dict__", ()) if name[0] != "_"
        }
        entries |= describe_members(path, type(thing))
    entries |= {f"dmpc.Study[{column}]": {"kind": "column"} for column in objects["dmpc.Study"].columns[1:]}
    for path, thing in exported().items():
        entries |= describe(path, thing)
    return entries


def released_interface():
    return json.loads(SAMPLE.read_text(encoding="utf-8"))


def breaks(released, present):
    """A sentence for each way in which code that was written for the released interface could fail."""
    found = []
    for key, facts in released.items():
        if key not in present:
            found.append(f"{key} is gone")
        elif not facts.items() <= present[key].items():
            found.append(f"{key} was {facts}, and is {present[key]}")
    for key, facts in present.items():
        function, is_parameter, _ = key.partition("(")
        is_required = is_parameter and "default" not in facts and facts["kind"] not in VARIADIC
        if is_required and function in released and key not in released:
            found.append(f"{key} is new, and needs a default")
    return found


def add_to_sample(path, present):
    """Add the new entries and facts to a file, and return how many entries are new."""
    released = json.loads(path.read_text(encoding="utf-8"))
    if found := breaks(released, present):
        sys.exit("\n".join(["Nothing was written, since the code breaks the released interface:", *found]))
    merged = {key: present.get(key, {}) | released.get(key, {}) for key in sorted(released | present)}
    lines = [f"  {json.dumps(key)}: {json.dumps(facts)}" for key, facts in merged.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
    return len(merged) - len(released)


def test_nothing_that_was_released_is_removed_or_changed():
    assert breaks(released_interface(), present_interface()) == []


def test_every_public_name_is_in_the_sample():
    missing = sorted(exported().keys() - released_interface().keys())
    assert not missing, "Run `python -P tests/test_public_interface.py` to add the new names."


@pytest.mark.parametrize("entry", [key for key in released_interface() if key.startswith("solver=")])
def test_a_released_solver_name_is_accepted(entry):
    name = entry.removeprefix("solver=")
    settings = getattr(dmpc.solvers, released_interface()[entry]["settings"])
    if settings.problem_classes == (ProblemClass.COMMON_VARIABLE,):
        chosen = dmpc.solve(dmpc.problems.CommonVariable(COSTS), name, stop=dmpc.Stop(iterations=1)).solver
    else:
        chosen = controllers.MPC(coupled_inputs(), 2, Q=1, R=1, solver=name).solver
    assert name == "auto" or type(chosen) is settings


def function_as_released(a, b=1, *, c=2): ...


@pytest.mark.parametrize(
    ("function", "complaint"),
    [
        (lambda a, b=1, *, c=2: None, None),
        (lambda a=0, b=1, d=3, *args, e=4, c=2, **options: None, None),
        (lambda a, b=1: None, "f(c) is gone"),
        (lambda z, b=1, *, c=2: None, "f(a) is gone"),
        (lambda a, d=3, b=1, *, c=2: None, "f(b) was"),
        (lambda a, *, b=1, c=2: None, "f(b) was"),
        (lambda a, b=1, *, c=3: None, "f(c) was"),
        (lambda a, b, *, c=2: None, "f(b) was"),
        (lambda a, b=1, *, c=2, d: None, "f(d) is new"),
    ],
)
def test_only_additions_with_defaults_pass_and_reach_the_sample(function, complaint, tmp_path):
    released = describe("f", function_as_released)
    present = describe("f", function)
    sample = tmp_path / "sample.json"
    sample.write_text(json.dumps(released))
    if complaint is None:
        add_to_sample(sample, present)
        assert json.loads(sample.read_text()) == present
    else:
        assert breaks(released, present)[0].startswith(complaint)
        with pytest.raises(SystemExit, match="Nothing was written"):
            add_to_sample(sample, present)
        assert json.loads(sample.read_text()) == released


# "Adding a method" in docs/solvers.md, through methods as a user would write them.

COSTS = {"a": ([1.0, 2.0], [-2.0, 1.0]), "b": ([3.0, 1.0], [-6.0, -4.0]), "c": ([2.0, 2.0], [1.0, -8.0])}
COUPLING = {"a": [[1, 1], [1, 0], [0, 1]], "b": [[1, 1], [0, -1], [0, 0]], "c": [[1, 1], [0, 0], [1, 0]]}
X0 = [2.0, -1.0]


def coupled_constraints():
    """At the optimum the first row is at its upper bound, the second is an equality, and the third at its lower."""
    return dmpc.problems.CoupledConstraints(COSTS, (COUPLING, [-np.inf, 0, 0.5], [3, 0, 9]), upper=1.2)


def coupled_cost():
    return dmpc.problems.CoupledCost(COSTS, (COUPLING, [1, 0, 2]), upper=1.0)


def coupled_inputs():
    """An MPC on this network can be posed with coupled constraints or with a coupled cost."""
    B = {(0, 0): 1.0, (0, 1): 0.5, (1, 0): 0.4, (1, 1): 1.0}
    return dmpc.linear_network({(0, 0): 0.9, (1, 1): 0.8}, B, input_bounds=(-1, 1))


def spectral_norm(group, operator):
    """Of a symmetric operator on all the agents' variables, by the power iteration."""
    vector = np.cos(np.arange(group.size) + group.agent)
    for _ in range(30):
        (squared_norm,) = group.exchange.sum(vector @ vector)
        vector = operator(vector / np.sqrt(squared_norm))
    return np.sqrt(group.exchange.sum(vector @ vector)[0])


def multiplier_step(group, prices, Gz, step):
    """The residual of the coupling constraints, such that `prices + step * residual` is projected."""
    return Gz - np.clip(Gz + prices / step, group.row_lower, group.row_upper)


class DualGradient(dmpc.solvers.Iteration):
    """Projected gradient ascent on the dual function. It counts the calls that it gets."""

    STEP = 0.3

    def __init__(self, group):
        super().__init__(group)
        self.local = group.subproblems()
        self.calls = Counter()

    def refresh(self):
        self.calls["refresh"] += 1

    def start(self):
        self.calls["start"] += 1

    def reset(self):
        self.calls["reset"] += 1

    def step(self):
        group = self.group
        self.z = self.local.solve(group.linear + group.G_T @ group.spread(self.prices))
        Gz = group.collect(group.G @ self.z)
        self.report(self.prices, Gz)
        residual = multiplier_step(group, self.prices, Gz, self.STEP)
        self.prices = self.prices + self.STEP * residual
        return np.abs(residual).max(initial=0.0)

    def report(self, prices, Gz):
        """Give `z` as the minimiser of the Lagrangian at these prices."""
        self.answered = prices, Gz


class PrimalDual(dmpc.solvers.Iteration):
    """The primal-dual hybrid gradient method, with a dual step of one and a proximal weight above |G|^2."""

    def __init__(self, group):
        super().__init__(group)
        self.local = group.subproblems()
        self.prox = None
        self.Gz = None

    def refresh(self):
        group = self.group
        self.prox = 1.2 * spectral_norm(group, lambda z: group.G_T @ group.spread(group.collect(group.G @ z)))
        self.local.tune(prox=self.prox)

    def start(self):
        self.Gz = self.group.collect(self.group.G @ self.z)

    def step(self):
        group = self.group
        z, terms = self.local.respond(group.linear - self.prox * self.z, group.spread(self.prices))
        Gz = group.collect(terms)
        residual = multiplier_step(group, self.prices, 2 * Gz - self.Gz, 1.0)
        move = self.prox * (z - self.z)
        self.z = z
        self.Gz = Gz
        self.prices = self.prices + residual
        return np.abs(np.concatenate([residual, move])).max()


class ProximalJacobi(dmpc.solvers.Iteration):
    """Block Jacobi, with a proximal weight above the norm of the Hessian's off-diagonal blocks."""

    def __init__(self, group):
        super().__init__(group)
        self.local = group.subproblems()
        self.prox = None

    def start(self):
        group = self.group
        norm = spectral_norm(group, lambda z: group.gradient(z) - group.linear - group.H @ z)
        (self.prox,) = group.exchange.max(1.2 * norm)
        self.local.tune(prox=np.full(group.size, self.prox))

    def step(self):
        group = self.group
        z = self.local.solve(group.gradient(self.z) - group.H @ self.z - self.prox * self.z)
        squared_move_by_agent = np.bincount(group.agent, (z - self.z) ** 2)
        self.z = z
        return (1 + self.prox) * np.sqrt(squared_move_by_agent.max())


@dataclasses.dataclass(frozen=True)
class ForConstraints(dmpc.solvers.Solver):
    """Its field has no default, which keeps it out of the list of names that other tests see."""

    name = "for_constraints"
    problem_classes = (ProblemClass.COUPLED_CONSTRAINTS,)
    iteration: type
    built: list = dataclasses.field(default_factory=list)

    def build(self, group):
        self.built.append(self.iteration(group))
        return self.built[-1]


class ForCost(ForConstraints):
    name = "for_cost"
    problem_classes = (ProblemClass.COUPLED_COST,)


@pytest.mark.parametrize("iteration", [DualGradient, PrimalDual])
def test_a_users_method_for_coupled_constraints_reaches_the_optimum(iteration):
    solution = dmpc.solve(coupled_constraints(), ForConstraints(iteration))
    central = dmpc.solve(coupled_constraints(), "central")
    assert solution.status is dmpc.Status.CONVERGED
    assert_allclose(solution.x, central.x, atol=1e-4)
    assert_allclose(solution.prices, central.prices, atol=1e-3)
    assert solution.prices[0] > 0.1
    assert solution.prices[2] < -0.1
    assert solution.rounds >= 2 * solution.iterations


def test_a_users_method_for_a_coupled_cost_reaches_the_optimum():
    solution = dmpc.solve(coupled_cost(), ForCost(ProximalJacobi))
    assert solution.status is dmpc.Status.CONVERGED
    assert_allclose(solution.x, dmpc.solve(coupled_cost(), "central").x, atol=1e-4)
    assert solution.x.max() == pytest.approx(1.0)  # a bound is active
    assert solution.rounds >= solution.iterations


@pytest.mark.parametrize(
    ("settings", "iteration"), [(ForConstraints, DualGradient), (ForConstraints, PrimalDual), (ForCost, ProximalJacobi)]
)
def test_a_users_method_controls_like_the_central_one(settings, iteration):
    net = coupled_inputs()
    run = dmpc.simulate(net, controllers.MPC(net, 4, Q=1, R=1, solver=settings(iteration)), X0, 3)
    central = dmpc.simulate(net, controllers.MPC(net, 4, Q=1, R=1, solver="central"), X0, 3)
    assert run.status == [dmpc.Status.CONVERGED] * 3
    assert_allclose(run.u, central.u, atol=1e-4)


def test_a_users_method_is_refreshed_started_warm_and_reset():
    settings = ForConstraints(DualGradient)
    mpc = controllers.MPC(coupled_inputs(), 4, Q=1, R=1, solver=settings)
    cold = mpc.step(X0)
    calls = settings.built[-1].calls
    assert calls["refresh"] >= 1
    assert calls["start"] == 1

    before = calls.copy()
    warm = mpc.step(cold.plan.x[1])
    assert calls - before == {"start": 1}
    mpc.reset()
    assert calls["reset"] > before["reset"]
    assert warm.iterations < mpc.step(cold.plan.x[1]).iterations


def test_answered_gives_the_lower_bound_behind_the_gap():
    class Silent(DualGradient):
        def report(self, prices, Gz):
            assert self.answered is None

    net = coupled_inputs()
    optimum = controllers.MPC(net, 4, Q=1, R=1, solver="central").step(X0).cost
    answering, silent = (
        controllers.MPC(net, 4, Q=1, R=1, solver=ForConstraints(iteration), stop=dmpc.Stop(iterations=3)).step(X0)
        for iteration in (DualGradient, Silent)
    )
    # Without `answered`, the dual function is evaluated anew at the updated prices, which are a step better.
    assert -np.inf < answering.cost - answering.gap < silent.cost - silent.gap - 1e-6 < optimum


def test_understatement_tightens_the_stopping_test():
    class ByClass(DualGradient):
        understatement = 1e3

    class ByInstance(DualGradient):
        def start(self):
            assert self.understatement == 1
            self.understatement = 1e3

    plain, by_class, by_instance = (
        dmpc.solve(coupled_constraints(), ForConstraints(iteration))
        for iteration in (DualGradient, ByClass, ByInstance)
    )
    assert by_class.status is dmpc.Status.CONVERGED
    assert by_class.iterations == by_instance.iterations > plain.iterations


def test_iteration_cap_is_the_default_budget():
    class Capped(ForConstraints):
        iteration_cap = 3

    capped = dmpc.solve(coupled_constraints(), Capped(DualGradient))
    assert (capped.status, capped.iterations) == (dmpc.Status.STOPPED_EARLY, 3)
    assert dmpc.solve(coupled_constraints(), Capped(DualGradient), stop=dmpc.Stop(iterations=5)).iterations == 5


def test_tolerates_loss_admits_a_method_to_an_unreliable_network():
    class Tolerant(ForCost):
        tolerates_loss = True

    lossy = dmpc.Unreliable(loss=0.2)
    with pytest.raises(ValueError, match="does not tolerate lost"):
        dmpc.solve(coupled_cost(), ForCost(ProximalJacobi), comms=lossy)
    solution = dmpc.solve(coupled_cost(), Tolerant(ProximalJacobi), comms=lossy)
    assert_allclose(solution.x, dmpc.solve(coupled_cost(), "central").x, atol=1e-4)


def test_a_refusal_reaches_the_user():
    class Choosy(ForConstraints):
        def refusal(self, group):
            (size,) = group.exchange.sum(group.size)
            return f"it has {size:g} variables"

    with pytest.raises(ValueError, match=r"'for_constraints' cannot take this problem: it has 6 variables.*admm"):
        dmpc.solve(coupled_constraints(), Choosy(DualGradient))


if __name__ == "__main__":
    print(f"Added {add_to_sample(SAMPLE, present_interface())} entries to {SAMPLE}.")
