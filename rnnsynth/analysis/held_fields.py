"""A system and a network as autonomous fields on their states, with every input held at one value."""

from dataclasses import replace

import numpy as np

from rnnsynth.analysis.invariants.autonomous import Autonomous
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
    """Return the system's field at those values of its inputs. The region is that of its states alone."""

    def points(states: np.ndarray) -> np.ndarray:
        if not len(inputs):
            return states
        return np.hstack([states, np.tile(inputs, (len(states), 1))])

    def field(states: np.ndarray) -> np.ndarray:
        return system.field(points(states))

    def jacobian(states: np.ndarray) -> np.ndarray:
        return system.jacobian(points(states))

    def orbits(starts: np.ndarray, times: np.ndarray, tolerance: float) -> np.ndarray:
        flow = flow_with_stops(system, _held_drive(inputs), region.half, np.empty(0))
        return integrate(flow, starts, times, tolerance).states

    return Autonomous(field=field, jacobian=jacobian, region=region, coordinates=system.coordinates, orbits=orbits)


def held_network(network: Weights, region: Region, inputs: np.ndarray, time: float) -> Autonomous:
    """Return the field of the outputs ω at that time, for a network without latent states:

        f(ω) = A σ(B ω + offset) + (E - I/τ) ω + shift,     J(ω) = A diag(σ') B + E - I/τ.

    With the inputs u, the offset is η - B ω + B_in u at that time, and the shift is c + D u.
    """
    n = network.size
    sigma = network.sigma
    offset_without_inputs = network.offset(time)
    offset = offset_without_inputs + network.B_in @ inputs
    shift = network.constant + network.D @ inputs
    linear = network.E - np.eye(n) / network.tau
    A_transposed, B_transposed = network.factors

    # Each unit's part of J, over its σ'.
    unit_jacobians = np.einsum("im,mj->mij", network.A, network.B).reshape(-1, n * n)
    # In this network, η - B ω stays as it is at that time.
    frozen = replace(network, theta=offset_without_inputs, bias=offset_without_inputs / network.tau)

    def field(outputs: np.ndarray) -> np.ndarray:
        return sigma(outputs @ B_transposed + offset) @ A_transposed + outputs @ linear.T + shift

    def linearised(outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        arguments = outputs @ B_transposed + offset
        activities = sigma(arguments)
        jacobians = (sigma.slope(arguments, activities) @ unit_jacobians).reshape(-1, n, n) + linear
        rates = activities @ A_transposed + outputs @ linear.T + shift
        return rates, jacobians

    def jacobian(outputs: np.ndarray) -> np.ndarray:
        _, jacobians = linearised(outputs)
        return jacobians

    def orbits(starts: np.ndarray, times: np.ndarray, tolerance: float) -> np.ndarray:
        flow = network_flow(frozen, _held_drive(inputs), float(times[-1]))
        return integrate(flow, frozen.start(starts), times, tolerance, First(n)).states

    return Autonomous(
        field=field,
        jacobian=jacobian,
        region=region,
        coordinates=network.coordinates,
        noise=rounding_noise(network),
        orbits=orbits,
        linearised=linearised,
    )
