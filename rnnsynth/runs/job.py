"""The frame around every workflow script: its log, its inputs and outputs, and what happens when it fails."""

import gc
import logging
import sys
from collections.abc import Mapping
from pathlib import Path
from types import TracebackType
from typing import TYPE_CHECKING, Any

import numpy as np

from rnnsynth.errors import InputError, RnnsynthError
from rnnsynth.files import read_json, write_json
from rnnsynth.pipeline.stages import STAGES
from rnnsynth.progress import logger
from rnnsynth.runs.provenance import provenance
from rnnsynth.runs.stage_files import read_stage, write_failure, write_stage
from rnnsynth.settings import Settings

if TYPE_CHECKING:
    from rnnsynth.training.samples import Training


class RunFailed(RnnsynthError):
    """An earlier stage of this run failed."""


def log_to(path: str) -> None:
    """Every process of a job appends to its log."""
    handler = logging.FileHandler(path, "a", encoding="utf-8")
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False


def reason_of(error: Exception, stage: str) -> str:
    """Why a run failed. It is logged, with the traceback if the fault is rnnsynth's own."""
    ours = isinstance(error, RnnsynthError)
    reason = str(error) if ours else f"internal error in {stage}: {error!r}"
    logger.error("failed: %s", reason, exc_info=None if ours else error)
    return reason


def record_of(planned: Mapping[str, Any], training: "Training | None") -> dict[str, Any]:
    """The contents of `run.json`."""
    return {**planned, **provenance(), "training_seconds": training.seconds if training else None}


class Job:
    """`with Job(snakemake) as job:`. In a sweep, a failure takes the place of the outputs, and the sweep goes on."""

    def __init__(self, snakemake: Any) -> None:
        self.snakemake = snakemake

    @property
    def settings(self) -> Settings:
        return Settings(**self.snakemake.params.settings)

    def read(self, name: str) -> Any:
        """The input of that name, or None if the rule has none."""
        path = self.snakemake.input.get(name)
        if not path:
            return None
        if path.endswith(".json"):
            return read_json(path)
        with np.load(path) as arrays:
            if "failure" in arrays:
                raise RunFailed(arrays["failure"].item())
            if "tree" in arrays:
                return read_stage(arrays)
        from rnnsynth.network import storage

        return storage.read(path)

    def products(self) -> dict[str, Any]:
        """All inputs that are the products of stages, by name."""
        return {stage.product: self.read(stage.product) for stage in STAGES.values()}

    def run_stage(self) -> Any:
        """The product of the stage that the rule is named after."""
        step, values = STAGES[self.snakemake.rule].step(self.snakemake.params.recorded), self.snakemake.params.given
        assert step
        return step(values | self.products() | {"settings": Settings(**values.get("settings", {}))})

    def write(self, name: str, product: Any) -> None:
        path = self.snakemake.output[name]
        try:
            if name == "network":
                from rnnsynth.network import storage

                storage.save(product, path)
            elif path.endswith(".json"):
                write_json(path, product)
            else:
                write_stage(path, product, self.snakemake.params.get("fit_code", ""))
        except InputError as error:  # a full disk is no verdict on the run
            raise SystemExit(f"error: {error}") from None

    def __enter__(self) -> "Job":
        gc.set_threshold(100_000)  # a small job is mostly imports, which leave nothing to collect
        Path(self.snakemake.log[0]).write_bytes(b"")
        log_to(self.snakemake.log[0])
        logger.info("%s started", self.snakemake.rule)
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> bool:
        gc.freeze()  # spares the interpreter its last collection, a tenth of a small job's time
        if not isinstance(error, Exception):
            logger.info("%s %s", self.snakemake.rule, "stopped" if error else "finished")
            return False
        reason = reason_of(error, self.snakemake.rule)
        # Lack of memory or disk fails the job, which a cluster then retries with more.
        if not self.snakemake.params.get("keep_failure") or isinstance(error, MemoryError | OSError):
            sys.exit(f"error: {reason}")
        for path in self.snakemake.output:
            write_failure(path, reason)
        return True
