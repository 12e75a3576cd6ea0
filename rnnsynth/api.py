"""The functions behind `import rnnsynth`. The manual's API reference is made from their docstrings."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

from rnnsynth.analysis.findings import Certificate as Certificate
from rnnsynth.analysis.findings import Diagram as Diagram
from rnnsynth.analysis.findings import SpecialPoint
from rnnsynth.analysis.findings import StressResult as StressResult
from rnnsynth.analysis.network_points import FixedPoint as FixedPoint
from rnnsynth.analysis.network_points import FixedPoints as FixedPoints
from rnnsynth.analysis.network_points import held_values, network_fixed_points, require_field
from rnnsynth.choices import resolve_settings
from rnnsynth.errors import InputError, RnnsynthWarning, needing_torch
from rnnsynth.exporters.formats import export as export
from rnnsynth.exporters.spikes import SpikeSession
from rnnsynth.files import PathLike, plain
from rnnsynth.importers.python import defined_system
from rnnsynth.importers.sources import Opened, build_source, open_source, recording_from, with_keys
from rnnsynth.importers.symbolic import without_sympy
from rnnsynth.keywords import given_among, suggesting_keywords
from rnnsynth.metrics import flatten
from rnnsynth.network import coupling
from rnnsynth.notebook import progress_in_cell
from rnnsynth.pipeline.run import run_stages
from rnnsynth.pipeline.stored import OrbitsToProve, certificate, save_spikes, stored_stress
from rnnsynth.pipeline.traces import keep_traces
from rnnsynth.recordings.recording import Recording as Recording
from rnnsynth.settings import Settings
from rnnsynth.simulation.network import Network as Network
from rnnsynth.simulation.network import load as load
from rnnsynth.simulation.prediction import Prediction as Prediction
from rnnsynth.simulation.reservoir import Readout as Readout
from rnnsynth.simulation.reservoir import fit_readout as fit_readout
from rnnsynth.simulation.results import Orbits as Orbits
from rnnsynth.simulation.system import System as System
from rnnsynth.systems.events import targets_of
from rnnsynth.truth.problem import Problem

if TYPE_CHECKING:
    import pandas
    import torch
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Expression = str | float
Ranges = Mapping[Any, Sequence[Expression]]
Names = str | Sequence[str]
Entries = Mapping[str, Any] | Sequence[Mapping[str, Any]]


def load_system(
    source: PathLike,
    parameters: Mapping[str, float | str] | None = None,
    *,
    duration: float | None = None,
    angles: Sequence[str] | None = None,
    logarithms: Sequence[str] | None = None,
    vary: Mapping[str, Sequence[float]] | None = None,
) -> System:
    """Open a `.yaml` spec, an XPPAUT or SBML file, or a shipped system by name.

    `parameters` gives new values for some of its parameters. Each of the other arguments replaces the key of that name
    in its spec.
    """
    given = {"duration": duration, "angles": angles, "logarithms": logarithms, "vary": vary}
    keys = {key: value for key, value in given.items() if value is not None}
    new_parameters = {} if parameters is None else without_sympy(dict(parameters))
    system = open_source(source, parameters=new_parameters, reading={}, keys=keys)
    if not isinstance(system, Problem):
        raise InputError(f"{source}: this is a recording. Open it with load_recording, or pass the path to synthesize.")
    return System.of(system)


@suggesting_keywords
def define_system(
    equations: Mapping[Any, Any] | Sequence[Any] | Callable[..., Any],
    *,
    states: Sequence[Any] | None = None,
    args: Any = None,
    name: str | None = None,
    description: str | None = None,
    parameters: Mapping[Any, Expression] | None = None,
    definitions: Mapping[str, Expression] | None = None,
    domain: Ranges | Sequence[Sequence[Expression]] | None = None,
    initial_states: Any = None,
    duration: Expression | None = None,
    hidden_units: int | None = None,
    tolerance: float | None = None,
    paper_samples: float | None = None,
    forcing: Mapping[str, Any] | None = None,
    inputs: Ranges | None = None,
    vary: Ranges | None = None,
    signals: Mapping[Any, Expression] | None = None,
    noise: Mapping[Any, Expression] | None = None,
    wiener: Names | None = None,
    angles: Names | None = None,
    logarithms: Names | None = None,
    smoothing: float | None = None,
    smoothing_of: Mapping[str, float] | None = None,
    events: Entries | None = None,
    history: Mapping[Any, Expression] | None = None,
    memory: int | None = None,
    memory_tolerance: float | None = None,
    memory_piece: int | None = None,
    max_memory: int | None = None,
    conditions: Entries | None = None,
) -> System:
    """Make a system from a mapping of state to rate, or from a function f(t, y) as SciPy's `solve_ivp` takes it.

    The other arguments are the keys of a spec; `initial_states` and `duration` are required. `states` names a
    function's states, which are y0, y1, ... by default, and `args` are passed on to it. SymPy's expressions, functions
    in the order of `odeint` and torch modules work too.
    """
    spec = given_among(locals(), ("equations", "states"))
    return System.of(defined_system(equations, states, spec))


@suggesting_keywords
def load_recording(
    data: Any,
    *,
    name: str | None = None,
    description: str | None = None,
    time: str | None = None,
    step: float | None = None,
    states: Names | None = None,
    inputs: Names | None = None,
    embedding: int | str | Mapping[str, Any] | None = None,
    decimal: Literal[".", ","] | None = None,
    date_order: Literal["day_first", "month_first"] | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    dataset: str | None = None,
    hidden_units: int | None = None,
    hold: bool | None = None,
    warmup: int | None = None,
    recordings: Names | None = None,
    test_recordings: Any = None,
) -> Recording:
    """Read a recording from a file, a spec that lists files, or a table in memory.

    docs/reference/recordings.md lists the kinds of table and the options, such as `step`, `states`,
    `inputs` and `embedding`. With a spec, each replaces its key of that name.
    """
    return recording_from(data, given_among(locals(), ("data",)))


def _opened(source: Any, keys: Mapping[str, Any]) -> Opened:
    """Return the source as a problem or a recording, with these keys in place of those of its spec."""
    if isinstance(source, str | os.PathLike):
        return open_source(source, parameters={}, reading={}, keys=keys)
    if not isinstance(source, Problem | Recording):
        raise InputError(
            f"a {type(source).__name__} cannot be synthesized as it is. "
            "Pass equations or a function to define_system first, and data to load_recording."
        )
    if not keys:
        return source
    spec = source.spec if isinstance(source, Problem) else {}
    return build_source(with_keys(spec, keys, source.place), source.place)


@suggesting_keywords
def synthesize(
    source: System | Recording | PathLike,
    *,
    proofs: bool = True,
    dynamics: bool = False,
    stress: bool = False,
    bifurcations: bool = False,
    recipe: str | None = None,
    form: str | None = None,
    activation: str | None = None,
    tau: float | None = None,
    hidden_units: int | None = None,
    tolerance: float | None = None,
    max_hidden_units: int | None = None,
    max_weight: float | None = None,
    time_limit: float | None = None,
    seed: int | None = None,
    samples: float | None = None,
    passes: int | None = None,
    device: str | None = None,
    orbit_tolerance: float | None = None,
    proof_time_limit: float | None = None,
    weight_noise: float | None = None,
    lesions: float | None = None,
    unit_noise: float | None = None,
    excitatory: float | None = None,
    hidden_states: int | None = None,
    identification: str | None = None,
    duration: float | None = None,
    angles: str | Sequence[str] | None = None,
    logarithms: str | Sequence[str] | None = None,
    time_unit: float | None = None,
    rate: float | None = None,
    membrane: float | None = None,
    refractory: float | None = None,
    synapse: float | None = None,
    vary: str | Mapping[str, Sequence[float]] | None = None,
    circuit: PathLike | Mapping[str, Any] | None = None,
    max_rate: float | None = None,
    membrane_noise: float | None = None,
) -> Network:
    """Fit a network to a system, a recording, a file or a shipped name. Its `metrics` say how well it does.

    docs/reference/settings.md lists the settings, such as `hidden_units`, `tolerance`, `tau`, `recipe` and `seed`.
    None leaves a setting at its default.

    `proofs` adds bounds that are proved from the weights: of the error in the field, and of the distance between the
    system's orbits and the network's. docs/method/guarantees.md explains them. The setting `proof_time_limit` limits
    each proof. `proofs=False` saves that time and gives the same weights, which `certify` can prove later. Nothing is
    proved for a recording.

    `dynamics` adds the trust horizon, the fixed points, the period and the Lyapunov exponents. `stress` adds the errors
    under faults, and `bifurcations` the special points along a varied parameter or a recording's first input.

    Whatever needs care is reported as an RnnsynthWarning.
    """
    resolved = resolve_settings(given_among(locals(), ("source", "proofs", "dynamics", "stress", "bifurcations")))
    opened = _opened(source, resolved.spec_keys)
    with progress_in_cell():
        run = run_stages(opened, resolved, proofs=proofs, dynamics=dynamics, stress=stress, bifurcations=bifurcations)
    for message in [run.metrics["reason"], *run.metrics["warnings"]]:
        if message:
            warnings.warn(f"{opened.name}: {message}", RnnsynthWarning, stacklevel=3)

    network = Network.of(run.network)
    keep_traces(network, run)
    return network


def couple(networks: Mapping[str, Network], links: Mapping[str, str]) -> Network:
    """Join networks under labels: state x of network "a" becomes a_x.

    `links` adds a linear expression of the states to a state's rate, as in `{"a_v": "0.1 * (b_x - a_x)"}`.

    Nothing is trained again. The networks must have the same form and activation, and with delays the same τ. Each
    keeps its region, its noise, its events and the way in which its inputs are held. Its conditions are not kept.
    """
    return Network.of(coupling.couple(networks, links))


def certify(
    network: Network,
    *,
    time_limit: float = Settings.proof_time_limit,
    initial_states: Any = None,
    duration: float | None = None,
    inputs: Mapping[str, Any] | None = None,
    hold: bool = False,
    orbit_tolerance: float | None = None,
) -> Certificate:
    """Prove E_max, the orbit bound and the dynamics from the weights.

    The orbits are the spec's, unless `initial_states`, `duration` or `inputs` say otherwise, as for `simulate`.
    The result is a dict of the metrics that docs/method/guarantees.md explains. A figure that is not proved is None,
    and the reason is given with it.
    """
    if orbit_tolerance is None:
        orbit_tolerance = network.settings.get("orbit_tolerance")
    settings = resolve_settings({"proof_time_limit": time_limit, "orbit_tolerance": orbit_tolerance})
    asked = OrbitsToProve(initial_states=initial_states, duration=duration, inputs=inputs, hold=hold)
    with progress_in_cell():
        return Certificate(certificate(network, settings, asked, "the network"))


def stress(
    network: Network, source: System | None = None, *, horizon: float | None = None, seed: int = 0
) -> StressResult:
    """Measure the dense network's orbit error under weight noise, noise in the units, lesions and rounding.

    The result is a dict of the metrics that docs/guides/robust.md explains.

    A network knows its equations. One that was made from a function needs that system as `source`, or else it is
    compared with itself.
    """
    with progress_in_cell():
        curves = stored_stress(network, source, seed, horizon, "the network")
    result = StressResult(flatten(curves.metrics))
    result._recipe = network.settings.get("recipe")
    result._title = network.origin.name
    result._curves = curves
    return result


def fixed_points(
    network: Network, inputs: Mapping[str, float] | None = None, *, parameters: Mapping[str, float] | None = None
) -> FixedPoints:
    """Find where a network of rates rests within its region, with each input held at a number.

    Varied `parameters` keep their defaults unless they are given. Noise and events are left out.

    The result is a list, whose entries each have a `state`, `eigenvalues` and `stable`. A line attractor is one entry,
    and places at which the network only slows down are listed apart, as its `slow_points`. It comes from a search,
    which is no proof that there are no others. docs/guides/notebook.md has the method.
    """
    if not isinstance(network, Network):
        raise InputError(f"fixed_points needs a network, and not a {type(network).__name__}. Synthesize one first.")
    require_field(network, "fixed_points")
    values = held_values(network, inputs, parameters)
    with progress_in_cell():
        points = network_fixed_points(network, values)
    for note in points.notes:
        warnings.warn(note, RnnsynthWarning, stacklevel=2)
    return points


def bifurcations(
    network: Network,
    along: str | None = None,
    *,
    parameters: Mapping[str, float] | None = None,
    time_limit: float | None = None,
) -> Diagram:
    """Find the special points of the system and of the network along a varied parameter or an input.

    `along` names that, and is by default the first varied parameter, or a recording's first input. `parameters` holds
    other varied parameters and inputs at values of your choice. The `time_limit` is in counted seconds, and by default
    five times that of the network's training.

    The result is what the command prints as JSON, with the columns of its table under "branches".
    docs/guides/bifurcations.md lists the keys. A diagram that is not complete gives an RnnsynthWarning.
    """
    from rnnsynth.pipeline.bifurcations import branch_table, stored_diagram

    with progress_in_cell():
        diagram = stored_diagram(network, along, parameters or {}, "the network", time_limit)
    for doubt in diagram.doubts:
        warnings.warn(f"{doubt}.", RnnsynthWarning, stacklevel=2)

    result = Diagram(plain(diagram.to_record() | {"branches": branch_table(diagram)}))
    for side in diagram.sides:
        result[side] = [SpecialPoint(point) for point in result[side]]
    result._title = network.origin.name
    result._sides = diagram
    return result


def spikes(
    network: Network,
    path: PathLike,
    *,
    trials: int = 200,
    bin: float = 0.01,
    duration: float | None = None,
    rate: float = 20.0,
    inputs: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    seed: int = 0,
) -> None:
    """Write Poisson counts from the hidden rates, with the true rates, states and inputs, as HDF5 for lfads-torch.

    `rate` is the mean over all neurons, in spikes per unit of the system's time. A trial has 200 bins, unless the
    spec's duration is shorter or `duration` is given. Other inputs follow the spec's signals. `inputs` may be a list
    with a mapping for each trial, or a shorter one that the trials go through in turn.
    """
    session = SpikeSession(trials=trials, bin=bin, duration=duration, rate=rate, inputs=inputs or {}, seed=seed)
    with progress_in_cell():
        save_spikes(network, path, session, "the network")


def plot(
    result: "Network | Orbits | Prediction | FixedPoints | StressResult | Diagram | pandas.DataFrame",
    source: System | Recording | None = None,
    *,
    kind: str | None = None,
    ax: "Axes | None" = None,
    inputs: Mapping[str, float] | None = None,
    against: str | Sequence[str] | None = None,
) -> "Figure":
    """Draw a result in a new pyplot figure, or in the axes `ax`, and return the figure.

    By default a run is drawn over time, and a network's own orbits beside the true ones. A network also has the kinds
    `phase`, `weights`, `eigenvalues` and `tuning`, and each figure of the workflow under its file's name.
    docs/guides/notebook.md lists the kinds of every result.

    `inputs` holds inputs and varied parameters at numbers. `against` names the one or two variables on the axes.

    A network knows its equations. One that was made from a function or a recording needs that as `source`, for the
    kinds that compare the two.
    """
    from rnnsynth.plotting.entry import draw_in_pyplot

    with progress_in_cell():
        return draw_in_pyplot(result, source, kind, ax, inputs, against)


def to_torch(network: Network, inputs: Callable[["torch.Tensor"], Any] | None = None) -> "torch.nn.Module":
    """Return the network as a float64 module for torchdiffeq's `odeint`, and with noise for torchsde's `sdeint` too.

    It has `forward(t, s)`, `initial_state(q)` and `outputs(s)`, and the trainable `A`, `B`, `theta` and `B_in`.

    `inputs` maps t to the values of the network's inputs. Neither solver knows of events that set states: stop at each
    of the module's `event_times(duration)`, and go on from its `after_events(t, s)`.
    """
    network.require_rates("to_torch")
    set_by_events = targets_of(network.coordinates.events)
    if any(name in network.states for name in set_by_events):
        message = (
            "this network has events, which odeint alone passes over. Use the module's event_times and after_events."
        )
        warnings.warn(message, RnnsynthWarning, stacklevel=2)

    with needing_torch("to_torch"):
        from rnnsynth.exporters.torch_module import NoisyModule, RecurrentModule

    if network.origin.noisy:
        return NoisyModule(network, inputs)
    return RecurrentModule(network, inputs)


def to_brian2(
    network: Network,
    initial_state: Any,
    *,
    inputs: Mapping[str, Any] | None = None,
    duration: float | None = None,
    seed: int = 0,
    device: str | None = None,
) -> Any:
    """Return a spiking network as a `brian2.Network` that is ready to run, with times in seconds.

    It has the groups "neurons" and "outputs", the synapses "recurrent" and "readout", and the monitors "spikes" and
    "orbit", whose `s` holds the outputs. `inputs` are as for `simulate`, and are tabulated up to `duration`, in the
    system's unit; a longer run is refused. `seed` draws the membrane potentials. A `device` such as "cpp_standalone"
    is given to `brian2.set_device` first.
    """
    from rnnsynth.exporters.brian import brian_network

    return brian_network(network, initial_state, inputs or {}, duration, seed, device)


def to_casadi(network: Network) -> Any:
    """Return a `casadi.Function` from the columns x and u to x', for an optimiser or a predictive controller.

    x holds the network's `outputs`, and then any latent states. u holds its `inputs`. A run from the outputs y starts
    at `f.init_matrix @ y + f.init_offset`, plus `f.init_inputs @ u` if an input is delayed. `f.error` is how far its
    rates are from the network's own, over the largest.
    """
    from rnnsynth.exporters.stepping.casadi_function import casadi_function

    return casadi_function(network)
