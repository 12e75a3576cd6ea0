"""The commands and their flags. Nothing heavy is imported here, so that `--help` answers at once."""

from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from collections.abc import Sequence
from typing import Any, NamedTuple

from rnnsynth.cli import exit_status
from rnnsynth.settings import OPTIONS, Option, recipes_taking
from rnnsynth.version import __version__


class Flag(NamedTuple):
    """A flag that takes a value, as `--help` and the manual describe it."""

    placeholder: str
    meaning: str  # in Markdown
    default: str  # in words

    @property
    def help(self) -> str:
        """The text for argparse, which knows no Markdown and takes % for a placeholder."""
        text = f"{self.meaning} (default: {self.default})"
        return text.replace("`", "").replace("%", "%%")


def _setting_flag(name: str, option: Option) -> Flag:
    """Return the flag of a setting. If only some recipes take that, its meaning names them."""
    meaning = option.meaning
    recipes = recipes_taking(name)
    if recipes and name != "time_limit":  # which limits every recipe's other stages too
        names = " or ".join(f"`{recipe}`" for recipe in recipes)
        meaning = f"for recipe {names}, {meaning}"
    return Flag(placeholder=option.placeholder, meaning=meaning, default=option.default)


SETTINGS = {name: _setting_flag(name, option) for name, option in OPTIONS.items()}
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
    "date_order": Flag("ORDER", "the order of dates: `day_first` or `month_first`", "told from the dates"),
    "encoding": Flag("NAME", "the text's encoding, such as `cp1250`", "Unicode, or else Windows-1252"),
    "sheet": Flag("NAME", "the sheet of an `.xlsx` workbook", "the only one with a table"),
    "dataset": Flag("PATH", "the array, or the group or struct of columns, in a file that has several", "the only one"),
}
PREDICTING = ("time", "step", "decimal", "date_order", "encoding", "sheet", "dataset")  # the READING of `predict`


# Arguments that several commands share.


def _add_flag(command: Any, name: str, flag: Flag, **options: Any) -> None:
    """Add the flag for a setting or an option to a command, or to a group of its arguments."""
    command.add_argument(f"--{name.replace('_', '-')}", metavar=flag.placeholder, help=flag.help, **options)


def _add_named_values(command: ArgumentParser, flag: str, placeholder: str, meaning: str) -> None:
    """Add a flag that takes NAME=VALUE, and may be repeated."""
    command.add_argument(flag, action="append", default=[], metavar=placeholder, help=meaning)


def _add_output(command: ArgumentParser, placeholder: str) -> None:
    command.add_argument("-o", "--output", required=True, metavar=placeholder, help="the file to write")


def _add_network(command: ArgumentParser) -> None:
    command.add_argument("network", metavar="NET.npz", help="the network")


def _add_json(command: ArgumentParser) -> None:
    command.add_argument("--json", action="store_true", help="print only the metrics, as JSON")


def _add_figures(command: ArgumentParser, meaning: str) -> None:
    command.add_argument("--figures", metavar="FOLDER", help=meaning)


def _add_starts_and_duration(command: ArgumentParser) -> None:
    meaning = "a start; repeat it for several (default: from the spec)"
    command.add_argument("--from", dest="starts", action="append", metavar="X,Y", help=meaning)
    command.add_argument("--duration", type=float, metavar="T", help="how long (default: as in the spec)")


def _add_hold(command: ArgumentParser) -> None:
    meaning = "keep each sample of an input until the next, or join them by straight lines"
    command.add_argument("--hold", action=BooleanOptionalAction, help=meaning)


def _add_input(command: ArgumentParser) -> None:
    meaning = "an input's signal: a number, an expression of t or a CSV file"
    _add_named_values(command, "--input", "NAME=SIGNAL", meaning)


def _add_seed(command: ArgumentParser) -> None:
    command.add_argument("--seed", type=int, default=0, metavar="S", help="the seed of the random draws (default: 0)")


# The arguments of each command, in the order in which `--help` lists them.


def _synthesize_arguments(command: ArgumentParser) -> None:
    command.epilog = exit_status.HELP
    _add_output(command, "NET.npz")
    _add_json(command)
    command.add_argument(
        "source", metavar="SOURCE", help="a .yaml spec, an .ode or SBML file, a recording or a shipped name"
    )
    _add_named_values(command, "--parameter", "NAME=VALUE", "replace a parameter")
    _add_figures(command, "save the figures there; for equations, includes --dynamics and any bifurcations")
    command.add_argument("--dynamics", action="store_true", help="add the horizon, fixed points, period and exponents")
    command.add_argument("--stress", action="store_true", help="add the orbit errors under faults")
    command.add_argument("--no-proofs", action="store_true", help="skip the proofs")

    for title, flags in (("settings", SETTINGS), ("reading a recording", READING)):
        group = command.add_argument_group(title)
        for name, flag in flags.items():
            if name == "vary":
                _add_flag(group, name, flag, action="append")
            elif flag.placeholder == "BOOL":
                _add_flag(group, name, flag, nargs="?", const="true")  # the flag alone means true
            else:
                _add_flag(group, name, flag)


def _simulate_arguments(command: ArgumentParser) -> None:
    _add_output(command, "ORBIT.csv")
    _add_network(command)
    _add_starts_and_duration(command)
    command.add_argument("--step", type=float, metavar="DT", help="the time between rows (default: duration / 2000)")
    command.add_argument("--trials", type=int, metavar="N", help="noisy or spiking trials from each start")
    command.add_argument("--spikes", metavar="SPIKES.csv", help="also write a spiking network's spikes")
    command.add_argument("--no-noise", action="store_true", help="leave the system's noise out")
    command.add_argument(
        "--condition", metavar="NAME", help="one of the spec's conditions, which supplies what is not given"
    )
    command.add_argument("--no-check", action="store_true", help="do not compare the run with your equations")
    _add_figures(command, "save a figure of the run there, beside the true orbit")

    schedule = command.add_mutually_exclusive_group()
    schedule.add_argument("--events", metavar="PLAN.yaml", help="a file whose `events` replace the spec's")
    schedule.add_argument("--no-events", action="store_true", help="leave the spec's events out")

    meaning = "a delayed variable before t = 0: a number, an expression of t or a CSV file"
    _add_named_values(command, "--history", "NAME=SIGNAL", meaning)
    _add_hold(command)
    _add_named_values(command, "--parameter", "NAME=VALUE", "a value or a signal for a varied parameter")
    _add_input(command)
    _add_seed(command)


def _certify_arguments(command: ArgumentParser) -> None:
    _add_network(command)
    _add_json(command)
    _add_flag(command, "time_limit", SETTINGS["proof_time_limit"])
    _add_flag(command, "orbit_tolerance", SETTINGS["orbit_tolerance"])
    _add_starts_and_duration(command)
    _add_hold(command)
    _add_input(command)


def _predict_arguments(command: ArgumentParser) -> None:
    _add_output(command, "OUT.csv")
    _add_network(command)
    command.add_argument("data", metavar="DATA.csv", help="a recording with the columns of the training data")
    for name in ("warmup", *PREDICTING):
        _add_flag(command, name, READING[name])
    _add_hold(command)


def _stress_arguments(command: ArgumentParser) -> None:
    _add_network(command)
    _add_json(command)
    _add_figures(command, "save the figure there")
    command.add_argument(
        "--horizon", type=float, metavar="T", help="how long each orbit is followed (default: one turn)"
    )
    _add_seed(command)


def _bifurcations_arguments(command: ArgumentParser) -> None:
    _add_network(command)
    _add_json(command)
    command.add_argument(
        "--along",
        metavar="NAME",
        help="the parameter or input (default: the first that is varied, or a recording's first input)",
    )
    command.add_argument(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="counted seconds (default: five times the network's time_limit)",
    )
    _add_figures(command, "save the diagram there")
    command.add_argument("-o", "--output", metavar="BRANCHES.csv", help="write the points of all branches")
    _add_named_values(command, "--parameter", "NAME=VALUE", "hold another varied parameter or input")


def _spikes_arguments(command: ArgumentParser) -> None:
    _add_output(command, "DATA.h5")
    _add_network(command)
    command.add_argument("--trials", type=int, default=200, metavar="N", help="how many trials (default: 200)")
    command.add_argument("--bin", type=float, default=0.01, metavar="DT", help="the width of a bin (default: 0.01)")
    command.add_argument("--duration", type=float, metavar="T", help="the length of a trial (default: 200 bins)")
    command.add_argument(
        "--rate", type=float, default=20.0, metavar="R", help="mean spikes per unit of time (default: 20)"
    )
    _add_input(command)
    _add_seed(command)


def _export_arguments(command: ArgumentParser) -> None:
    _add_output(command, "FILE.npz|.mat|.c|.fmu|.onnx|.nir")
    _add_network(command)
    command.add_argument(
        "--step", type=float, metavar="H", help="the length of a step: in the system's unit, or for .nir in seconds"
    )
    command.add_argument("--precision", metavar="P", help="for .c, .fmu and .onnx: float64 (the default) or float32")


def _dashboard_arguments(command: ArgumentParser) -> None:
    command.add_argument("--port", type=int, help="the port (default: 5000, or any free one if that is taken)")
    command.add_argument(
        "--experiment", metavar="NAME", help="the experiment or sweep to link to (default: the newest)"
    )
    command.add_argument(
        "--results", default="results", metavar="FOLDER", help="the workflow's results (default: results)"
    )


def parser() -> ArgumentParser:
    about = "Small recurrent neural networks that follow a dynamical system."
    main = ArgumentParser(prog="rnnsynth", description=about, epilog=exit_status.HELP, allow_abbrev=False)
    main.add_argument("--version", action="version", version=f"rnnsynth {__version__}")
    commands = main.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, purpose: str) -> ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    _synthesize_arguments(add("synthesize", "fit a network to equations or a recording"))
    _simulate_arguments(add("simulate", "integrate a network, and write t and the states as CSV"))
    _certify_arguments(add("certify", "prove a network's largest error, its orbits and its dynamics from its weights"))
    _predict_arguments(add("predict", "run a network free along a recording's inputs, after a warm-up"))
    _stress_arguments(
        add("stress", "measure a network's orbit error under faulty weights, noise, lesions and rounding")
    )
    _bifurcations_arguments(
        add("bifurcations", "follow fixed points and cycles along a parameter or an input, and compare")
    )
    _spikes_arguments(add("spikes", "write spike counts for lfads-torch: Poisson ones from rates, or real ones"))
    _export_arguments(add("export", "write the network as dense matrices, C, an FMU, ONNX or NIR"))
    add("workflow", "run the Snakemake workflow in this folder; all further arguments go to Snakemake")
    _dashboard_arguments(add("dashboard", "serve the MLflow dashboard on this machine, and print its link"))
    return main


def _with_starts_joined(words: Sequence[str]) -> list[str]:
    """Return the words with `--from X,Y` as `--from=X,Y`, since argparse would take the start -1,2 for a flag."""
    joined: list[str] = []
    for word in words:
        if joined and joined[-1] == "--from":
            joined[-1] = f"--from={word}"
        else:
            joined.append(word)
    return joined


def parse(words: Sequence[str]) -> Namespace:
    """Return the command and its arguments. Those of `workflow` go to Snakemake, unless they only ask for help."""
    rest = list(words[1:])
    asks_for_help = rest in (["-h"], ["--help"])
    if words and words[0] == "workflow" and not asks_for_help:
        return Namespace(command="workflow", rest=rest)
    return parser().parse_args(_with_starts_joined(words))
