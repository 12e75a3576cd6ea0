"""Whether a run's settings can apply to its source. This is checked before any stage."""

from rnnsynth.errors import InputError
from rnnsynth.recordings.recording import Recording
from rnnsynth.settings import AUTO, RECIPES, Settings
from rnnsynth.truth.problem import Problem


def check_compatible(source: Problem | Recording, settings: Settings) -> None:
    """Raise an InputError for the first setting that cannot apply to that source."""
    if isinstance(source, Recording):
        _check_for_recording(source, settings)
    else:
        _check_for_equations(source, settings)


def _check_for_recording(recording: Recording, settings: Settings) -> None:
    if not RECIPES[settings.recipe].recording_trainer:
        refused = f"recipe {settings.recipe}"
    elif settings.tolerance:
        refused = "`tolerance`"
    else:
        return

    advice = "Use recipe precise without a tolerance"
    if settings.excitatory is not None:
        advice += ", and leave excitatory out, since Dale's law needs equations too"
    raise InputError(f"{recording.place}: {refused} needs equations, and this is a recording. {advice}.")


def _check_for_equations(problem: Problem, settings: Settings) -> None:
    for key in ("hidden_states", "identification"):
        if getattr(settings, key) not in (None, 0, AUTO):
            raise InputError(f"{problem.place}: {key} needs a recording, and these are equations. Leave it out.")
    if problem.lags and settings.max_weight:
        raise InputError(
            f"{problem.place}: max_weight cannot go with a delay, whose memory needs units with large weights. "
            "Leave it out, or use recipe robust."
        )

    widths = [settings.hidden_units or problem.spec.get("hidden_units")]
    if "forcing" in problem.spec:
        widths.append(problem.spec["forcing"].get("hidden_units"))
    if RECIPES[settings.recipe].needs_width and not all(widths):
        raise InputError(
            f"{problem.place}, hidden_units: recipe {settings.recipe} needs a width, the forcing's too. Set it."
        )
