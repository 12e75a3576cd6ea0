"""The manual's pages, and the code in them."""

import re
import runpy
import subprocess
import warnings
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
OUTSIDE_DOCS = ("README.md", "CHANGELOG.md", "CONTRIBUTING.md", "config/README.md")
PAGES = (*OUTSIDE_DOCS, *sorted(path.relative_to(ROOT).as_posix() for path in ROOT.glob("docs/**/*.md")))
EXAMPLES = tuple(sorted(path.stem for path in ROOT.glob("examples/*.py")))

# The commands for a clone would install packages or take minutes, so make and Snakemake only plan their work.
_PRELUDE = """
clone=$1
make() { command make --directory "$clone" --dry-run "$@"; }
snakemake() { rnnsynth workflow --dry-run --quiet all "${@/#profiles/$clone/profiles}"; }
source() { test "$1" = .venv/bin/activate; }
"""


def blocks(page: str) -> list[tuple[str, str]]:
    """The language and the text of each fenced block."""
    return re.findall(r"^```(\w*)\n(.*?)^```$", (ROOT / page).read_text(), re.S | re.M)


def run_block(language: str, code: str, names: dict[str, Any]) -> None:
    """In the working folder. A YAML block is saved under the name in its first line."""
    if language == "python":
        exec(code, names)
    elif language == "sh":
        subprocess.run(["bash", "-euo", "pipefail", "-c", _PRELUDE + code, "bash", ROOT], check=True)
    elif language == "yaml" and (named := re.match(r"# (\w+\.yaml)\n", code)):
        Path(named[1]).write_text(code)
    elif language != "text":
        raise ValueError(f"this block cannot be run, so give it a language or a file's name:\n{code}")


def run_page(page: str) -> dict[str, Any]:
    """Run all blocks in order, as a reader would, and return the Python names that they leave."""
    names: dict[str, Any] = {}
    for language, code in blocks(page):
        run_block(language, code, names)
    return names


def run_example(name: str) -> dict[str, Any]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "FigureCanvasAgg is non-interactive")
        return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
