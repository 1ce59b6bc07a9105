"""Frequency control of a transmission grid, from its list of lines."""

from collections.abc import Hashable, Iterable, Mapping

import casadi as ca

import dmpc
from dmpc._checks import listing, positive_number

Bus = Hashable

_DT = 0.1  # s
# A bus's inertia for each unit of susceptance of its lines. That keeps every swing slow enough for the sample time.
_GENERATOR_INERTIA = 0.1
_LOAD_INERTIA = 0.05
_DAMPING = 0.3  # 1/s
_TURBINE_TIME_CONSTANT = 0.5  # s
_SETPOINT_LIMIT = 0.5  # p.u.


def grid(
    lines: Iterable[tuple[Bus, Bus, float]],
    generators: Iterable[Bus],
    *,
    areas: Mapping[str, Iterable[Bus]] | None = None,
) -> dmpc.Network:
    """The linear swing equations of a grid, sampled every 0.1 s by the semi-implicit Euler method.

    Each area is a subsystem. It has the states `angle` and `frequency` and the parameter `load`, with an entry for each
    of its buses. If it has generators, it has the state `power` and the input `setpoint` (within 0.5 p.u. of zero) for
    each. All are deviations, and the numbers other than the lines' are typical::

        angle'     = frequency
        frequency' = (power - load - sum over lines of (angle - the other end's angle) / reactance) / M - 0.3 frequency
        power'     = (setpoint - power) / 0.5

    The inertia M is the sum of 1 / reactance over the bus's lines, times 0.1 at a generator and 0.05 elsewhere.

    Parameters
    ----------
    lines : iterable of (bus, bus, reactance)
        A bus is any number or name. Reactances are per unit, and parallel lines add up.
    generators : iterable of buses
    areas : dict, optional
        For each subsystem's name, its buses in the order of its signals' entries. By default each bus is a subsystem
        of its own, named as in "bus7".
    """
    susceptances = _susceptances(lines)
    generating = set(_known(generators, susceptances, "generators"))
    buses_of = _areas(areas, susceptances)

    net = dmpc.Network(_DT)
    subsystems = {name: net.subsystem(name) for name in buses_of}
    angles = {name: area.state("angle", len(buses_of[name]), unit="rad") for name, area in subsystems.items()}
    angle_at = {bus: angles[name][k] for name, buses in buses_of.items() for k, bus in enumerate(buses)}
    for name, area in subsystems.items():
        buses = buses_of[name]
        frequency = area.state("frequency", len(buses), unit="rad/s")
        surplus = -area.parameter("load", len(buses), unit="p.u.")
        if places := [k for k, bus in enumerate(buses) if bus in generating]:
            power = area.state("power", len(places), unit="p.u.")
            setpoint = area.input("setpoint", len(places), lower=-_SETPOINT_LIMIT, upper=_SETPOINT_LIMIT, unit="p.u.")
            area.next(power, power + _DT * (setpoint - power) / _TURBINE_TIME_CONSTANT)
            surplus[places, :] += power

        accelerations = []
        for k, bus in enumerate(buses):
            outflow = sum(b * (angle_at[bus] - angle_at[other]) for other, b in susceptances[bus].items())
            inertia = (_GENERATOR_INERTIA if bus in generating else _LOAD_INERTIA) * sum(susceptances[bus].values())
            accelerations.append((surplus[k] - outflow) / inertia - _DAMPING * frequency[k])
        next_frequency = frequency + _DT * ca.vertcat(*accelerations)
        area.next(frequency, next_frequency)
        area.next(angles[name], angles[name] + _DT * next_frequency)
    return net


def _susceptances(lines: Iterable[tuple[Bus, Bus, float]]) -> dict[Bus, dict[Bus, float]]:
    """For each bus, those of the lines to each of its neighbours."""
    found: dict[Bus, dict[Bus, float]] = {}
    for k, line in enumerate(_listed(lines, "lines", "(bus, bus, reactance)")):
        try:
            first, second, reactance = line
            ends = {_plain(first), _plain(second)}
        except (TypeError, ValueError):
            raise ValueError(f"lines[{k}] is {line!r:.80}; give (bus, bus, reactance).") from None
        if len(ends) == 1:
            raise ValueError(f"lines[{k}] joins bus {first!r} to itself; leave it out.")
        susceptance = 1 / positive_number(reactance, f"The reactance of lines[{k}]")
        for bus, other in ((first, second), (second, first)):
            neighbours = found.setdefault(_plain(bus), {})
            neighbours[other] = neighbours.get(other, 0.0) + susceptance
    if not found:
        raise ValueError("lines is empty; give at least one (bus, bus, reactance).")
    return found


def _areas(areas: Mapping[str, Iterable[Bus]] | None, buses: Mapping[Bus, object]) -> dict[str, list[Bus]]:
    if areas is None:
        areas = {f"bus{bus}": [bus] for bus in buses}
    if not isinstance(areas, Mapping):
        raise TypeError(f"areas is {areas!r:.80}; give a dict such as {{'north': [1, 2], 'south': [3]}}.")
    buses_of = {name: _known(members, buses, f"areas[{name!r}]") for name, members in areas.items()}
    area_of: dict[Bus, str] = {}
    for name, members in buses_of.items():
        if not members:
            raise ValueError(f"areas[{name!r}] has no buses; give it some, or leave it out.")
        for bus in members:
            if bus in area_of:
                raise ValueError(f"Bus {bus!r} is in {area_of[bus]!r} and again in {name!r}; give it one area.")
            area_of[bus] = name
    if left_out := [str(bus) for bus in buses if bus not in area_of]:
        raise ValueError(f"areas leaves out the buses {listing(left_out)}; give each bus an area.")
    return buses_of


def _known(chosen: Iterable[Bus], buses: Mapping[Bus, object], what: str) -> list[Bus]:
    chosen = _listed(chosen, what, "buses")
    if unknown := [str(bus) for bus in chosen if not isinstance(bus, Hashable) or bus not in buses]:
        raise ValueError(f"{what} has {listing(unknown)}, which no line reaches; give buses that are in lines.")
    return chosen


def _listed(items: Iterable, what: str, kind: str) -> list:
    if isinstance(items, str) or not isinstance(items, Iterable):
        raise TypeError(f"{what} is {items!r:.80}; give a list of {kind}.")
    return list(items)


def _plain(bus: Bus) -> Bus:
    """A table of lines holds its buses' numbers as floats, which would give names such as "bus7.0"."""
    return int(bus) if isinstance(bus, float) and bus.is_integer() else bus
