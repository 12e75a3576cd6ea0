"""The frame around every workflow script: its log, and what happens when it fails."""

import gc
import logging
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path
from types import TracebackType
from typing import Any

from rnnsynth.progress import logger
from rnnsynth.runs.work import reason_of

# New objects between two collections of garbage. A small job is mostly imports, which leave nothing to collect.
_COLLECTION_THRESHOLD = 100_000


def set_up_process(logs: Sequence[str]) -> None:
    """Prepare one of a job's processes. All of them append to the same logs."""
    gc.set_threshold(_COLLECTION_THRESHOLD)
    for path in logs:
        handler = logging.FileHandler(path, "a", encoding="utf-8")
        handler.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
        logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False


class Job:
    """The context in which a script works: `with Job(snakemake) as job:`. An error ends it with a one-line message."""

    def __init__(self, snakemake: Any) -> None:
        self.rule = snakemake.rule
        self.attempt = snakemake.resources.attempt
        self._log = Path(snakemake.log[0])
        # Snakemake deletes a job's log before each try. So it has a hidden twin, from which it is restored.
        self._twin = self._log.with_name(f".{self._log.name}")
        self.logs = [str(self._log), str(self._twin)]

    def _continues_the_log(self) -> bool:
        """Return whether the earlier lines stay. They do for a retry, and after a job that did not finish."""
        if not self._twin.exists():
            return False
        if self.attempt != 1:
            return True
        return not self._twin.read_bytes().rstrip().endswith(b" finished")

    def __enter__(self) -> "Job":
        if not self._continues_the_log():
            self._twin.write_bytes(b"")
        shutil.copyfile(self._twin, self._log)
        set_up_process(self.logs)
        logger.info("%s started, try %d", self.rule, self.attempt)
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        gc.freeze()  # spares the interpreter its last collection, a tenth of a small job's time
        if isinstance(error, Exception):
            sys.exit(f"error: {reason_of(error, self.rule)}")
        logger.info("%s %s", self.rule, "stopped" if error else "finished")
        if isinstance(error, KeyboardInterrupt):
            sys.exit(f"{self.rule} was interrupted. The same command goes on from there.")
