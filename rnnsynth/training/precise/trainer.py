"""Recipe `precise`: construct what the equations allow, improve it by variable projection, and keep the best."""

import dataclasses

import numpy as np

from rnnsynth.errors import InputError, TrainingError
from rnnsynth.network.factors import Fit
from rnnsynth.systems.regions import random_stream
from rnnsynth.systems.system import System
from rnnsynth.training.budget import Budget
from rnnsynth.training.precise.constructed import at_width, to_tolerance
from rnnsynth.training.precise.construction import Construction
from rnnsynth.training.precise.descents import MAX_SOLVED, explore
from rnnsynth.training.precise.task import Task, choose
from rnnsynth.training.problem import Problem
from rnnsynth.training.samples import Samples, Training, scaled_problems
from rnnsynth.training.settings import Settings

_SHARP_POINTS = 2048  # at the field's kinks: half to train on, and half to validate on


def _no_network(task: Task) -> Exception:
    if task.width > MAX_SOLVED and task.problem.hidden_units:
        return InputError(f"hidden_units: this field can be fitted with at most {MAX_SOLVED} units. Use fewer.")
    fix = "Raise max_weight." if task.cap else "Check the size of the field on the domain."
    return TrainingError(f"{task.problem.label}: no usable network was found. {fix}")


def fit_part(problem: Problem, settings: Settings) -> Fit:
    budget = Budget(settings.time_limit, f"fitting {problem.label}")
    rng = random_stream(settings.seed, f"precise {problem.part.columns[0]}")
    construction = Construction(problem, budget)
    sharp = problem.evaluated(construction.sharp_points(_SHARP_POINTS, rng))
    task, extra = Task.of(problem, settings, budget, problem.validation.joined(sharp[1::2])), sharp[::2]

    construct = at_width if problem.hidden_units else to_tolerance
    constructed = construct(task, construction, extra) if construction.complete else []
    choice = choose(task, constructed)
    if choice.error > task.goal:
        built = min(constructed, key=lambda candidate: candidate.error).layer if constructed else None
        choice = choose(task, explore(task, construction, built, choice.error, extra, rng), choice, eager=True)

    if choice.best is None:
        raise _no_network(task)
    fit, history = problem.scaling.unscaled(choice.best.layer), np.array(choice.history)
    return dataclasses.replace(fit, method=choice.best.method, history=history, timed_out=budget.timed_out)


def train(system: System, samples: Samples, settings: Settings) -> Training:
    problems, tau = scaled_problems(system, samples, settings)
    with np.errstate(all="ignore"):  # a candidate that overflows is simply not usable
        return Training([fit_part(problem, settings) for problem in problems], samples.region, tau)
