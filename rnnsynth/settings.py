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
DIAGRAM_PATIENCE = 5  # a bifurcation diagram may take this many times the `time_limit`
CHOSEN = "chosen"  # in place of a setting that the trainer chooses
AUTO = "auto"
IDENTIFICATIONS = (AUTO, "linear", "field", "rhythm", "lotka_volterra", "state_space")
# The settings for the faults that a network is trained to bear, and those for spiking neurons.
FAULTS = ("weight_noise", "lesions", "unit_noise", "excitatory")
NEURON = ("time_unit", "rate", "membrane", "refractory", "synapse", "max_rate", "membrane_noise")
PAPER_TAU = 1e6  # the paper's; its form needs a leak that is negligible over the whole duration


@dataclass(frozen=True)
class Option:
    """A setting as users meet it, in `--help` and in the manual."""

    kind: str  # one of the checks in `choices.py`
    placeholder: str
    meaning: str
    default: str  # in words


def _setting(default: Any, kind: str, placeholder: str, meaning: str, in_words: str = "") -> Any:
    """Return a field of `Settings` that carries its `Option`. `in_words` describes a default that needs it."""
    if in_words:
        default_text = in_words
    elif isinstance(default, float | int):
        default_text = f"{default:g}"
    else:
        default_text = f"`{default}`"
    option = Option(kind=kind, placeholder=placeholder, meaning=meaning, default=default_text)
    return dataclasses.field(default=default, metadata={"option": option})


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
        "the target for each state's largest error divided by its largest rate",
        "the spec's, or 1e-6 without a width",
    )
    max_hidden_units: int | None = _setting(
        None,
        "width",
        "M",
        "the widest network to try for a tolerance",
        "200, or 32 for each variable if that is more; up to twice that if following the orbits needs it",
    )
    max_weight: float | None = _setting(None, "positive", "W", "a cap on the entries of the weight matrix", "none")
    time_limit: float = _setting(
        120.0,
        "positive",
        "SECONDS",
        "the seconds allowed for the training, which usually ends after a third of them; it limits other stages too",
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
    device: str = _setting(
        "cpu", "device", "NAME", "where to train through time or by Adam: `cpu`, `cuda`, `cuda:N` or `mps`"
    )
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
    circuit: str | None = _setting(
        None, "circuit", "FILE.yaml", "the populations and their wiring, which are then trained through time", "none"
    )
    max_rate: float | None = _setting(
        None,
        "positive",
        "HZ",
        "the highest firing rate of any neuron, in Hz",
        "500, or five times `rate` if that is more",
    )
    membrane_noise: float | None = _setting(
        None,
        "not negative",
        "S",
        "the standard deviation that white noise alone would give a neuron's potential, in units of its threshold",
        "0",
    )

    @property
    def spec_keys(self) -> dict[str, Any]:
        """The settings that replace a key of the spec, in its form. They serve files that have no place for one."""
        keys: dict[str, Any] = {}
        if self.angles:
            keys["angles"] = self.angles.split(",")
        if self.logarithms:
            keys["logarithms"] = self.logarithms.split(",")
        if self.vary:
            keys["vary"] = {}
            for text in self.vary.split(","):
                name, _, limits = text.partition("=")
                keys["vary"][name] = limits.split(":")
        if self.duration:
            keys["duration"] = self.duration
        return keys

    def trainer(self, recorded: bool) -> str:
        """Return the name of the trainer's module, for a recording or for equations."""
        recipe = RECIPES[self.recipe]
        if self.circuit and recipe.circuit_trainer:
            return recipe.circuit_trainer
        return recipe.module(recorded)

    @property
    def uses_device(self) -> bool:
        recipe = RECIPES[self.recipe]
        return bool(self.circuit) if recipe.circuit_trainer else "device" in recipe.takes

    @property
    def spikes(self) -> bool:
        return RECIPES[self.recipe].spikes

    @property
    def delay_defaults(self) -> dict[str, float]:
        """The defaults that these settings imply for the keys of a spec with delays."""
        # A recipe that is held to less must fit the memory too, and loses more by a long one than trials could gain.
        orbit_target = RECIPES[self.recipe].orbit_target
        if orbit_target:
            return {"memory_tolerance": _MEMORY_SHARE * orbit_target, "max_memory": 1}

        # A given width keeps half of its units for the fit.
        width = self.hidden_units or self.max_hidden_units
        if width:
            half = max(width // 2, 1)
            return {"max_memory": min(half, MAX_MEMORY)}
        return {}

    @property
    def identity(self) -> dict[str, Any]:
        """The settings that name a run.

        One that is listed after `proof_time_limit` counts only where it is set, so that adding one renames no stored
        run.
        """
        names = list(OPTIONS)
        always_counted = names[: names.index("proof_time_limit") + 1]
        changed = self.changed
        return {name: value for name, value in vars(self).items() if name in always_counted or name in changed}

    @property
    def changed(self) -> dict[str, Any]:
        """The settings that are not at their defaults."""
        return {name: value for name, value in vars(self).items() if value != _DEFAULTS[name]}

    def with_spec_width(self, width: int | None) -> "Settings":
        """Return these settings with the spec's own `hidden_units`, unless a width was given or the units spike.

        A width that suits units of rates is far too small for spiking neurons, and a circuit has its own.
        """
        if self.hidden_units or self.spikes or self.circuit:
            return self
        return dataclasses.replace(self, hidden_units=width)

    def for_training(self) -> "Settings":
        """Return only the settings that the trainer sees, so that runs which differ elsewhere share one fit."""
        seen = (*_TAKEN_BY_ALL, *RECIPES[self.recipe].takes)
        kept: dict[str, Any] = {name: getattr(self, name) for name in seen}
        if self.form == "paper":  # whose fit is the same for every τ
            kept["tau"] = PAPER_TAU
        return Settings(**kept)

    def for_sampling(self) -> "Settings":
        """Return only the settings that the sampling stage sees, so that runs which differ elsewhere share it."""
        samples = None if RECIPES[self.recipe].streams else self.samples
        time_limit = max(self.time_limit, Settings.time_limit)
        return Settings(seed=self.seed, samples=samples, time_limit=time_limit)


OPTIONS: dict[str, Option] = {field.name: field.metadata["option"] for field in dataclasses.fields(Settings)}
_DEFAULTS = vars(Settings())
_TAKEN_BY_ALL = ("recipe", "form", "activation", "tau", "hidden_units", "seed", "samples")


def _minutes_from_time_limit(settings: Settings) -> float:
    """Return twice the time limit, in minutes."""
    return settings.time_limit / 30


def _seconds_from_time_limit(settings: Settings, states: int) -> float:
    """Return the third of the time limit that is handed out as counted work."""
    return settings.time_limit / 3


@dataclass(frozen=True)
class Recipe:
    """A way to train. Each module that it names has a function `train(source, samples, settings) -> Training`."""

    trainer: str
    takes: tuple[str, ...] = ()  # the settings that it reads, beyond those that all do
    defaults: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    recording_trainer: str | None = None
    circuit_trainer: str | None = None
    needs_width: bool = False
    streams: bool = False  # whether it draws its `samples` as it goes, so that they need not fit in memory
    refuses: tuple[str, ...] = ()  # the settings that would mislead if they were passed over in silence
    orbit_target: float | None = None  # if it cannot be held to 1e-3: its own target, over stretches
    orbit_turns: float = 1.0  # the length of those stretches, in turns
    spikes: bool = False  # whether its units spike. It then has no field to draw a diagram of
    minutes: Callable[[Settings], float] = _minutes_from_time_limit  # to ask a cluster for
    # A guess at a fit's seconds from the settings and the number of states, by which runs are put into batches.
    seconds: Callable[[Settings, int], float] = _seconds_from_time_limit

    def module(self, recorded: bool) -> str:
        """Return the name of the trainer's module, for a recording or for equations."""
        if recorded and self.recording_trainer:
            return self.recording_trainer
        return self.trainer


def _precise_seconds(settings: Settings, states: int) -> float:
    """Return a guess at a precise fit's seconds, as measured on the paper's examples."""
    if settings.hidden_units:
        seconds = 1e-3 * states * settings.hidden_units**2  # a Gauss-Newton step costs the square of the width
    else:
        seconds = states**2 / 2
    return min(seconds, settings.time_limit)


def _paper_minutes(settings: Settings) -> float:
    """Return three minutes for each pass, and as many again for every 1e8 samples."""
    samples = settings.samples or 0
    return 3 * settings.passes * (1 + samples / 1e8)


def _paper_seconds(settings: Settings, states: int) -> float:
    """Return a guess at the seconds of recipe paper: 10 µs for each sample, and at most 30 s for a pass."""
    samples = settings.samples or 1e7  # if they are the spec's, which is not known here
    return settings.passes * min(30, 1e-5 * samples)


RECIPES: dict[str, Recipe] = {
    "paper": Recipe(
        trainer="rnnsynth.training.adam",
        takes=("passes", "device"),
        defaults={"form": "paper", "tau": PAPER_TAU},
        needs_width=True,
        streams=True,
        refuses=("max_weight", *FAULTS, *NEURON, "circuit"),
        minutes=_paper_minutes,
        seconds=_paper_seconds,
    ),
    "precise": Recipe(
        trainer="rnnsynth.training.precise.trainer",
        takes=("tolerance", "max_hidden_units", "max_weight", "time_limit", "hidden_states", "identification"),
        recording_trainer="rnnsynth.training.identification.trainer",
        refuses=(*FAULTS, *NEURON, "circuit"),
        seconds=_precise_seconds,
    ),
    "robust": Recipe(
        trainer="rnnsynth.training.robust.trainer",
        takes=("time_limit", *FAULTS, "circuit", "device"),
        circuit_trainer="rnnsynth.training.circuit.trainer",
        defaults={"activation": CHOSEN, "weight_noise": 0.1},
        refuses=("tolerance", "max_hidden_units", "max_weight", *NEURON),
        orbit_target=ROBUST_TARGET,
    ),
    "spiking": Recipe(
        trainer="rnnsynth.training.spiking.trainer",
        takes=("time_limit", "excitatory", *NEURON),
        defaults={"activation": "lif", "rate": 40.0, "membrane": 0.02, "refractory": 0.002, "synapse": 0.1},
        refuses=(
            "tolerance",
            "max_hidden_units",
            "max_weight",
            "activation",
            "weight_noise",
            "lesions",
            "unit_noise",
            "circuit",
        ),
        orbit_target=ROBUST_TARGET,
        spikes=True,
        orbit_turns=0.25,  # within a whole turn, chaos or a saddle makes far more of the spikes' noise
    ),
}


def shown_setting(value: Any) -> Any:
    """Return a setting's value for a table or a name. Of a circuit's long text, that is the label in its first line."""
    return value.partition("\n")[0] if isinstance(value, str) else value


def recipes_taking(setting: str) -> list[str]:
    """Return the recipes whose trainers read that setting. The list is empty for one that all of them read."""
    return [name for name, recipe in RECIPES.items() if setting in recipe.takes]
