"""Ready-made plants. Each function named after a plant returns a `dmpc.Network`."""

from plants._district import district
from plants._gas_reactor import gas_reactor
from plants._grid import grid
from plants._oscillators import oscillators
from plants._platoon import platoon
from plants._power_network import power_network, power_network_reference
from plants._quadruple_tank import quadruple_tank, quadruple_tank_point
from plants._random_ring import random_ring
from plants._reactors_and_separator import reactors_and_separator, reactors_and_separator_point
from plants._satellite_formation import formation_cost, satellite_formation
from plants._sensor_network import sensor_network
from plants._water_network import water_network

__all__ = [
    "district",
    "formation_cost",
    "gas_reactor",
    "grid",
    "oscillators",
    "platoon",
    "power_network",
    "power_network_reference",
    "quadruple_tank",
    "quadruple_tank_point",
    "random_ring",
    "reactors_and_separator",
    "reactors_and_separator_point",
    "satellite_formation",
    "sensor_network",
    "water_network",
]
