"""The settings of a run, and the table of recipes that says which trainer takes which of them.

The command's flags, the config's keys and their checks all follow from the fields here. Nothing heavy is imported, so
that `--help` answers at once; a trainer's module loads when it is used.
"""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

DEFAULT_TOLERANCE = 1e-6
FOLLOWED = 1e-3  # of each state's range: the limit for an orbit's error, where the recipe has none of its own
ROBUST_TARGET = 0.2  # of each state's range. The fast ways to the attractor are fitted only roughly
_MEMORY_SHARE = 0.25  # of that target, for the memory of a delay
MAX_MEMORY = 256  # latent states that trials may ask for by default. Each costs a hidden unit
CHOSEN = "chosen"  # in place of a setting that the trainer chooses
AUTO = "auto"
IDENTIFICATIONS = (AUTO, "linear", "field", "rhythm", "lotka_volterra", "state_space")
FAULTS = ("weight_noise", "lesions", "unit_noise", "excitatory")
NEURON = ("time_unit", "rate", "membrane", "refractory", "synapse")
PAPER_TAU = 1e6  # the paper's; its form needs a leak that is negligible over the whole duration


@dataclass(frozen=True)
class Option:
    """A setting as users meet it, in `--help` and in the manual."""

    kind: str  # one of the checks in `choices.py`
    placeholder: str
    meaning: str
    default: str  # in words


def _setting(default: Any, kind: str, placeholder: str, meaning: str, in_words: str = "") -> Any:
    shown = in_words or (f"{default:g}" if isinstance(default, float | int) else f"`{default}`")
    return dataclasses.field(default=default, metadata={"option": Option(kind, placeholder, meaning, shown)})


@dataclass(frozen=True)
class Settings:
    """Checked settings with the recipe applied. None leaves the choice to rnnsynth."""

    recipe: str = _setting("precise", "recipe", "R", "how to train: `precise`, `robust`, `spiking` or `paper`")
    form: str = _setting("exact", "form", "NAME", "the network's equations: `exact` or `paper`", "the recipe's")
    activation: str = _setting(
        "tanh",
        "activation",
        "NAME",
        "`tanh`, `logistic`, `softplus` or `relu`",
        "`tanh`; recipe `robust` chooses between it and `softplus`",
    )
    tau: float | None = _setting(
        None, "positive", "T", "the time constant, in the system's unit of time", "the recipe's; 1e6 in form `paper`"
    )
    hidden_units: int | None = _setting(
        None, "width", "M", "the width m, without a forcing's units", "the spec's, or else the recipe's"
    )
    tolerance: float | None = _setting(
        None,
        "positive",
        "E",
        "the target for each state's largest error over its largest rate",
        "the spec's, or 1e-6 without a width",
    )
    max_hidden_units: int | None = _setting(
        None,
        "width",
        "M",
        "the widest network to try for a tolerance",
        "200, or 32 for each variable if that is more; twice that for the orbits",
    )
    max_weight: float | None = _setting(None, "positive", "W", "a cap on the entries of the weight matrix", "none")
    time_limit: float = _setting(
        120.0,
        "positive",
        "SECONDS",
        "the time for the training, a third of which is handed out as counted work; it limits other stages too",
    )
    seed: int = _setting(0, "seed", "S", "the seed of every random choice")
    samples: int | None = _setting(
        None,
        "samples",
        "N",
        "the number of training points; at most 200,000, except for recipe `paper`",
        "a few thousand; the spec's `paper_samples` for recipe `paper`",
    )
    passes: int = _setting(1, "count", "N", "the passes over the training points")
    device: str = _setting("cpu", "device", "NAME", "where to train: `cpu`, `cuda`, `cuda:N` or `mps`")
    orbit_tolerance: float | None = _setting(
        None, "positive", "D", "the distance at which an orbit counts as lost", "the domain's diagonal / 1000"
    )
    proof_time_limit: float = _setting(30.0, "positive", "SECONDS", "the counted time for each proof")
    weight_noise: float | None = _setting(None, "share", "E", "the relative fault in the weights to train for", "0.1")
    lesions: float | None = _setting(None, "share", "P", "the share of lost units to train for", "none")
    unit_noise: float | None = _setting(None, "share", "E", "the relative noise in the units to train for", "none")
    excitatory: float | None = _setting(None, "share", "P", "the share of excitatory units under Dale's law", "off")
    hidden_states: int | None = _setting(
        None, "states", "N", "the number of a recording's states beyond the measured ones", "chosen"
    )
    identification: str = _setting(
        AUTO, "identification", "NAME", "the method for a recording: " + ", ".join(f"`{x}`" for x in IDENTIFICATIONS)
    )
    duration: float | None = _setting(
        None, "positive", "T", "the length of the reported orbits", "the spec's; 100 for SBML"
    )
    angles: str | None = _setting(None, "names", "A,B", "the states to fit as points on a circle", "the spec's")
    logarithms: str | None = _setting(None, "names", "A,B", "the states to fit as their logarithms", "the spec's")
    time_unit: float | None = _setting(
        None,
        "positive",
        "SECONDS",
        "the seconds in one unit of the system's time",
        "so that a turn takes 1 s, or longer if the orbit has fast parts",
    )
    rate: float | None = _setting(None, "positive", "HZ", "the highest mean firing rate on the attractor, in Hz", "40")
    membrane: float | None = _setting(None, "positive", "SECONDS", "the neurons' time constant, in seconds", "0.02")
    refractory: float | None = _setting(
        None, "not negative", "SECONDS", "the neurons' dead time after a spike, in seconds", "0.002"
    )
    synapse: float | None = _setting(None, "positive", "SECONDS", "the longest `tau` allowed, in seconds", "0.1")
    vary: str | None = _setting(
        None, "ranges", "NAME=LOW:HIGH", "parameters for whose whole range one network serves", "the spec's"
    )

    @property
    def spec_keys(self) -> dict[str, Any]:
        """Those that replace a key of the spec. They serve files that have no place for it, as SBML's."""
        listed: dict[str, Any] = {
            key: text.split(",") for key in ("angles", "logarithms") if (text := getattr(self, key))
        }
        if self.vary:
            pairs = (each.partition("=") for each in self.vary.split(","))
            listed["vary"] = {name: limits.split(":") for name, _, limits in pairs}
        return listed | ({"duration": self.duration} if self.duration else {})

    @property
    def spikes(self) -> bool:
        return RECIPES[self.recipe].spikes

    @property
    def delay_defaults(self) -> dict[str, float]:
        """Keys for a spec with delays. A recipe that is held to less must fit the memory too, and loses more by a
        long one than trials could gain. A given width keeps half of its units for the fit."""
        target, width = RECIPES[self.recipe].orbit_target, self.hidden_units or self.max_hidden_units
        if target:
            return {"memory_tolerance": _MEMORY_SHARE * target, "max_memory": 1}
        return {"max_memory": min(max(width // 2, 1), MAX_MEMORY)} if width else {}

    @property
    def identity(self) -> dict[str, Any]:
        """What names a run. A setting listed after `proof_time_limit` counts only where it is set, so that adding one
        renames no stored run."""
        always = list(OPTIONS)[: list(OPTIONS).index("proof_time_limit") + 1]
        return {name: value for name, value in vars(self).items() if name in always or value != _DEFAULTS[name]}

    @property
    def changed(self) -> dict[str, Any]:
        """The settings that are not at their defaults."""
        return {name: value for name, value in vars(self).items() if value != _DEFAULTS[name]}

    def with_spec_width(self, width: int | None) -> "Settings":
        """Return these settings with the spec's own `hidden_units`, unless a width was given or the units spike.

        A width that suits units of rates is far too small for spiking neurons.
        """
        if self.hidden_units or self.spikes:
            return self
        return dataclasses.replace(self, hidden_units=width)

    def for_training(self) -> "Settings":
        """With defaults for what the trainer never sees, so that runs which differ only there share one fit."""
        kept: dict[str, Any] = {name: getattr(self, name) for name in (*_TAKEN_BY_ALL, *RECIPES[self.recipe].takes)}
        if self.form == "paper":
            kept["tau"] = PAPER_TAU
        return Settings(**kept)

    def for_sampling(self) -> "Settings":
        """Likewise for the sampling stage."""
        samples, limit = (
            None if RECIPES[self.recipe].streams else self.samples,
            max(self.time_limit, Settings.time_limit),
        )
        return Settings(seed=self.seed, samples=samples, time_limit=limit)


OPTIONS: dict[str, Option] = {field.name: field.metadata["option"] for field in dataclasses.fields(Settings)}
_DEFAULTS = vars(Settings())
_TAKEN_BY_ALL = ("recipe", "form", "activation", "tau", "hidden_units", "seed", "samples")


@dataclass(frozen=True)
class Recipe:
    """A way to train. Each module that it names has a function `train(source, samples, settings) -> Training`."""

    trainer: str
    takes: tuple[str, ...] = ()  # the settings that it reads, beyond those that all do
    defaults: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    recording_trainer: str | None = None
    needs_width: bool = False
    streams: bool = False  # whether it draws its `samples` as it goes, so that they need not fit in memory
    refuses: tuple[str, ...] = ()  # the settings that would mislead if they were passed over in silence
    orbit_target: float | None = None  # if it cannot be held to 1e-3: its own target, over stretches
    orbit_turns: float = 1.0  # the length of those
    spikes: bool = False  # whether its units spike. It then takes no noise, and has no field to draw a diagram of
    minutes: Callable[[Settings], float] = lambda settings: settings.time_limit / 30  # to ask a cluster for
    # A guess at a fit's seconds from the settings and the number of states, by which runs are put into batches.
    seconds: Callable[[Settings, int], float] = lambda settings, states: settings.time_limit / 3

    def module(self, recorded: bool) -> str:
        return self.recording_trainer or self.trainer if recorded else self.trainer


def _precise_seconds(settings: Settings, states: int) -> float:
    """As measured on the paper's examples. A Gauss-Newton step costs the square of the width."""
    return min(
        1e-3 * states * settings.hidden_units**2 if settings.hidden_units else states**2 / 2, settings.time_limit
    )


RECIPES: dict[str, Recipe] = {
    "paper": Recipe(
        "rnnsynth.training.adam",
        takes=("passes", "device"),
        defaults={"form": "paper", "tau": PAPER_TAU},
        needs_width=True,
        streams=True,
        refuses=("max_weight", *FAULTS, *NEURON),
        minutes=lambda settings: 3 * settings.passes * (1 + (settings.samples or 0) / 1e8),
        seconds=lambda settings, states: settings.passes * min(30, 1e-5 * (settings.samples or 1e7)),
    ),
    "precise": Recipe(
        "rnnsynth.training.precise.trainer",
        takes=("tolerance", "max_hidden_units", "max_weight", "time_limit", "hidden_states", "identification"),
        recording_trainer="rnnsynth.training.identification.trainer",
        refuses=(*FAULTS, *NEURON),
        seconds=_precise_seconds,
    ),
    "robust": Recipe(
        "rnnsynth.training.robust.trainer",
        takes=("time_limit", *FAULTS),
        defaults={"activation": CHOSEN, "weight_noise": 0.1},
        refuses=("tolerance", "max_hidden_units", "max_weight", *NEURON),
        orbit_target=ROBUST_TARGET,
    ),
    "spiking": Recipe(
        "rnnsynth.training.spiking.trainer",
        takes=("time_limit", "excitatory", *NEURON),
        defaults={"activation": "lif", "rate": 40.0, "membrane": 0.02, "refractory": 0.002, "synapse": 0.1},
        refuses=("tolerance", "max_hidden_units", "max_weight", "activation", "weight_noise", "lesions", "unit_noise"),
        orbit_target=ROBUST_TARGET,
        spikes=True,
        orbit_turns=0.25,  # within a whole turn, chaos or a saddle makes far more of the spikes' noise
    ),
}


def recipes_taking(setting: str) -> list[str]:
    """Those whose trainers read it. It is empty for a setting that all of them do."""
    return [name for name, recipe in RECIPES.items() if setting in recipe.takes]
