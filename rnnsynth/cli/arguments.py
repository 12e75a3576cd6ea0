"""The commands and their flags. Nothing heavy is imported here, so that `--help` answers at once."""

import argparse
from collections.abc import Sequence
from typing import Any, NamedTuple

from rnnsynth.settings import OPTIONS, Option, recipes_taking
from rnnsynth.version import __version__


class Flag(NamedTuple):
    placeholder: str
    meaning: str
    default: str

    @property
    def help(self) -> str:
        return f"{self.meaning} (default: {self.default})".replace("`", "").replace("%", "%%")


def _flag(name: str, option: Option) -> Flag:
    recipes = [] if name == "time_limit" else recipes_taking(name)  # which limits every recipe's other stages too
    only = f"for recipe `{'` or `'.join(recipes)}`, " if recipes else ""
    return Flag(option.placeholder, only + option.meaning, option.default)


SETTINGS = {name: _flag(name, option) for name, option in OPTIONS.items()}
READING = {
    "time": Flag("COLUMN", "the time column", "`t` or `time`, else one of dates, else the index or the first"),
    "step": Flag(
        "DT",
        "the time between rows, where there is no time column",
        "1 for an array whose first column does not rise",
    ),
    "states": Flag("A,B", "the columns to model", "all others"),
    "inputs": Flag("A,B", "the columns that drive the system", "none"),
    "embedding": Flag(
        "DIM",
        "the number of delayed copies of each state, `auto` or `none`; asking for copies rules out hidden states",
        "`auto` for one column without inputs, else `none`",
    ),
    "delay": Flag("T", "the time between those copies", "chosen"),
    "hold": Flag(
        "BOOL", "`true` if an input keeps its value until the next row, `false` if it runs straight to it", "chosen"
    ),
    "test_recordings": Flag(
        "A,B", "files that only measure the errors, by which runs are then ranked", "the last 15% of the rows"
    ),
    "warmup": Flag("ROWS", "the rows of each test trial that set the state", "50, or a quarter of a shorter trial"),
    "decimal": Flag("MARK", "the decimal mark, a point or a comma", "told from the cells"),
    "date_order": Flag("ORDER", "`day_first` or `month_first`", "told from the dates"),
    "encoding": Flag("NAME", "the text's encoding, such as `cp1250`", "Unicode, or else Windows-1252"),
    "sheet": Flag("NAME", "the sheet of an `.xlsx` workbook", "the only one with a table"),
    "dataset": Flag("PATH", "the array, or the group or struct of columns, in a file that has several", "the only one"),
}
PREDICTING = ("time", "step", "decimal", "date_order", "encoding", "sheet", "dataset")
_EXITS = "Exit status: 0 done; 1 training or integration failed; 2 bad input; 3 a tolerance that you set was not met."


def parser() -> argparse.ArgumentParser:
    about = "Small recurrent neural networks that follow a dynamical system."
    main = argparse.ArgumentParser(prog="rnnsynth", description=about, epilog=_EXITS, allow_abbrev=False)
    main.add_argument("--version", action="version", version=f"rnnsynth {__version__}")
    commands = main.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, output: str = "") -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        if output:
            added.add_argument("-o", "--output", required=True, metavar=output, help="the file to write")
        if name in ("simulate", "certify", "predict", "export", "stress", "spikes", "bifurcations"):
            added.add_argument("network", metavar="NET.npz", help="the network")
        if name in ("synthesize", "certify", "stress", "bifurcations"):
            added.add_argument("--json", action="store_true", help="print only the metrics, as JSON")
        return added

    fit = command("synthesize", "fit a network to equations or a recording", "NET.npz")
    fit.epilog = _EXITS
    fit.add_argument(
        "source", metavar="SOURCE", help="a .yaml spec, an .ode or SBML file, a recording or a shipped name"
    )
    fit.add_argument("--parameter", action="append", default=[], metavar="NAME=VALUE", help="replace a parameter")
    fit.add_argument(
        "--figures", metavar="FOLDER", help="save the figures there; includes --dynamics, and any bifurcations"
    )
    fit.add_argument("--dynamics", action="store_true", help="add the horizon, fixed points, period and exponents")
    fit.add_argument("--stress", action="store_true", help="add the orbit errors under faults")
    fit.add_argument("--no-proofs", action="store_true", help="skip the proofs")
    for title, flags in (("settings", SETTINGS), ("reading a recording", READING)):
        group = fit.add_argument_group(title)
        for name, flag in flags.items():
            switch: Any = {"nargs": "?", "const": "true"} if flag.placeholder == "BOOL" else {}
            switch |= {"action": "append"} if name == "vary" else {}
            group.add_argument(f"--{name.replace('_', '-')}", metavar=flag.placeholder, help=flag.help, **switch)

    run = command("simulate", "integrate a network, and write t and the states as CSV", "ORBIT.csv")
    proof = command("certify", "prove a network's largest error, its orbits and its dynamics from its weights")
    proof.add_argument("--time-limit", metavar="SECONDS", help=SETTINGS["proof_time_limit"].help)
    proof.add_argument("--orbit-tolerance", metavar="D", help=SETTINGS["orbit_tolerance"].help)
    for each in (run, proof):
        text = "a start; repeat it for several (default: from the spec)"
        each.add_argument("--from", dest="starts", action="append", metavar="X,Y", help=text)
        each.add_argument("--duration", type=float, metavar="T", help="how long (default: as in the spec)")
    run.add_argument("--step", type=float, metavar="DT", help="the time between rows (default: duration / 2000)")
    run.add_argument("--trials", type=int, metavar="N", help="noisy or spiking trials from each start")
    run.add_argument("--spikes", metavar="SPIKES.csv", help="also write a spiking network's spikes")
    run.add_argument("--no-noise", action="store_true", help="leave the system's noise out")
    run.add_argument(
        "--condition", metavar="NAME", help="one of the spec's conditions, which supplies what is not given"
    )
    run.add_argument("--no-check", action="store_true", help="do not compare the run with your equations")
    run.add_argument("--figures", metavar="FOLDER", help="save a figure of the run there, beside the true orbit")
    schedule = run.add_mutually_exclusive_group()
    schedule.add_argument("--events", metavar="PLAN.yaml", help="a file whose `events` replace the spec's")
    schedule.add_argument("--no-events", action="store_true", help="leave the spec's events out")
    text = "a delayed variable before t = 0: a number, an expression of t or a CSV file"
    run.add_argument("--history", action="append", default=[], metavar="NAME=SIGNAL", help=text)

    ahead = command("predict", "run a network free along a recording's inputs, after a warm-up", "OUT.csv")
    ahead.add_argument("data", metavar="DATA.csv", help="a recording with the columns of the training data")
    for name in ("warmup", *PREDICTING):
        ahead.add_argument(f"--{name.replace('_', '-')}", metavar=READING[name].placeholder, help=READING[name].help)

    for each in (run, proof, ahead):
        text = "keep each sample of an input until the next, or join them by straight lines"
        each.add_argument("--hold", action=argparse.BooleanOptionalAction, help=text)

    faults = command("stress", "measure a network's orbit error under faulty weights, noise, lesions and rounding")
    faults.add_argument("--figures", metavar="FOLDER", help="save the figure there")
    faults.add_argument(
        "--horizon", type=float, metavar="T", help="how long each orbit is followed (default: one turn)"
    )

    branches = command("bifurcations", "follow fixed points and cycles along a varied parameter, and compare")
    branches.add_argument("--along", metavar="NAME", help="the parameter (default: the first that is varied)")
    branches.add_argument("--figures", metavar="FOLDER", help="save the diagram there")
    branches.add_argument("-o", "--output", metavar="BRANCHES.csv", help="write the points of all branches")
    for each, text in (
        (run, "a value or a signal for a varied parameter"),
        (branches, "hold another varied parameter"),
    ):
        each.add_argument("--parameter", action="append", default=[], metavar="NAME=VALUE", help=text)

    counts = command("spikes", "write spike counts for lfads-torch: Poisson ones from rates, or real ones", "DATA.h5")
    counts.add_argument("--trials", type=int, default=200, metavar="N", help="how many trials (default: 200)")
    counts.add_argument("--bin", type=float, default=0.01, metavar="DT", help="the width of a bin (default: 0.01)")
    counts.add_argument("--duration", type=float, metavar="T", help="the length of a trial (default: 200 bins)")
    counts.add_argument(
        "--rate", type=float, default=20.0, metavar="R", help="mean spikes per unit of time (default: 20)"
    )
    for each in (run, counts, proof):
        text = "an input's signal: a number, an expression of t or a CSV file"
        each.add_argument("--input", action="append", default=[], metavar="NAME=SIGNAL", help=text)
    for each in (run, faults, counts):
        each.add_argument("--seed", type=int, default=0, metavar="S", help="the seed of the random draws (default: 0)")

    command("export", "write the dense W, the bias and the initial-state map", "FILE.npz|FILE.mat|FILE.nir")
    command("workflow", "run the Snakemake workflow in this folder; all further arguments go to Snakemake")
    board = command("dashboard", "serve the MLflow dashboard on this machine, and print its link")
    board.add_argument("--port", type=int, help="the port (default: 5000, or any free one if that is taken)")
    board.add_argument("--experiment", metavar="NAME", help="the experiment or sweep to link to (default: the newest)")
    board.add_argument(
        "--results", default="results", metavar="FOLDER", help="the workflow's results (default: results)"
    )
    return main


def parse(words: Sequence[str]) -> argparse.Namespace:
    if list(words[:1]) == ["workflow"] and list(words[1:]) not in (["-h"], ["--help"]):
        return argparse.Namespace(command="workflow", rest=list(words[1:]))
    joined: list[str] = []
    for word in words:  # argparse would take the start -1,2 for a flag
        if joined[-1:] == ["--from"]:
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return parser().parse_args(joined)
