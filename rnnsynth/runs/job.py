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


def log_to(paths: Sequence[str]) -> None:
    """Every process of a job appends to its logs."""
    gc.set_threshold(100_000)  # a small job is mostly imports, which leave nothing to collect
    for path in paths:
        handler = logging.FileHandler(path, "a", encoding="utf-8")
        handler.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
        logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False


class Job:
    """`with Job(snakemake) as job:`"""

    def __init__(self, snakemake: Any) -> None:
        self.rule = snakemake.rule
        self.attempt = snakemake.resources.attempt
        log = Path(snakemake.log[0])
        # Snakemake deletes a job's log before each try. So it has a hidden twin, from which it is restored.
        self.logs = [str(log), str(log.with_name(f".{log.name}"))]

    def __enter__(self) -> "Job":
        log, twin = map(Path, self.logs)
        if not twin.exists() or (self.attempt == 1 and twin.read_bytes().rstrip().endswith(b" finished")):
            twin.write_bytes(b"")
        shutil.copyfile(twin, log)
        log_to(self.logs)
        logger.info("%s started, try %d", self.rule, self.attempt)
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        gc.freeze()  # spares the interpreter its last collection, a tenth of a small job's time
        if isinstance(error, Exception):
            sys.exit(f"error: {reason_of(error, self.rule)}")
        logger.info("%s %s", self.rule, "stopped" if error else "finished")
        if isinstance(error, KeyboardInterrupt):
            sys.exit(f"{self.rule} was interrupted. The same command goes on from there.")
