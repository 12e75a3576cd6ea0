"""A system and a network as autonomous fields on their states, with every input held at one value."""

from dataclasses import replace

import numpy as np

from rnnsynth.analysis.invariants import Autonomous
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.network.weights import Weights
from rnnsynth.simulation.flow import network_flow, rounding_noise
from rnnsynth.solvers.driver import integrate
from rnnsynth.solvers.equations import flow_with_stops
from rnnsynth.solvers.flow import First
from rnnsynth.systems.regions import Region
from rnnsynth.systems.signals import Drive, constant


def _held_drive(inputs: np.ndarray) -> Drive:
    return Drive.of([constant(float(value)) for value in inputs])


def held_system(system: FittedSystem, region: Region, inputs: np.ndarray) -> Autonomous:
    def points(states: np.ndarray) -> np.ndarray:
        return np.hstack([states, np.tile(inputs, (len(states), 1))]) if len(inputs) else states

    def field(states: np.ndarray) -> np.ndarray:
        return system.field(points(states))

    def jacobian(states: np.ndarray) -> np.ndarray:
        return system.jacobian(points(states))

    def orbits(starts: np.ndarray, times: np.ndarray, tolerance: float) -> np.ndarray:
        flow = flow_with_stops(system, _held_drive(inputs), region.half, np.empty(0))
        return integrate(flow, starts, times, tolerance).states

    return Autonomous(field, jacobian, region, system.coordinates, orbits=orbits)


def held_network(network: Weights, region: Region, inputs: np.ndarray, time: float) -> Autonomous:
    """Return the field of the outputs ω at that time, for a network without latent states:

        f(ω) = A σ(B ω + offset) + (E - I/τ) ω + c,     J(ω) = A diag(σ') B + E - I/τ.

    The offset is η - B ω at that time, and the inputs are part of it and of c.
    """
    n, sigma = network.size, network.sigma
    own_offset = network.offset(time)
    offset = own_offset + network.B_in @ inputs
    shift = network.constant + network.D @ inputs
    linear = network.E - np.eye(n) / network.tau
    outward, inward = network.factors
    products = np.einsum("im,mj->mij", network.A, network.B).reshape(-1, n * n)  # each unit's part of J, over its σ'
    frozen = replace(network, theta=own_offset, bias=own_offset / network.tau)  # whose offset stays as it is

    def field(outputs: np.ndarray) -> np.ndarray:
        return sigma(outputs @ inward + offset) @ outward + outputs @ linear.T + shift

    def linearised(outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        arguments = outputs @ inward + offset
        rates = sigma(arguments)
        jacobians = (sigma.slope(arguments, rates) @ products).reshape(-1, n, n) + linear
        return rates @ outward + outputs @ linear.T + shift, jacobians

    def orbits(starts: np.ndarray, times: np.ndarray, tolerance: float) -> np.ndarray:
        flow = network_flow(frozen, _held_drive(inputs), float(times[-1]))
        return integrate(flow, frozen.start(starts), times, tolerance, First(n)).states

    def jacobian(outputs: np.ndarray) -> np.ndarray:
        return linearised(outputs)[1]

    return Autonomous(field, jacobian, region, network.coordinates, rounding_noise(network), orbits, linearised)
