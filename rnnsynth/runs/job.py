"""The frame around every workflow script: its log, its inputs and outputs, and what happens when it fails."""

import gc
import logging
import sys
from types import TracebackType
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, RnnsynthError
from rnnsynth.files import read_json, write_arrays, write_json
from rnnsynth.pipeline.stages import STAGES
from rnnsynth.progress import logger
from rnnsynth.runs.stage_files import read_stage, write_stage
from rnnsynth.settings import Settings


class RunFailed(RnnsynthError):
    """An earlier stage of this run failed."""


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
            else:
                (write_json if path.endswith(".json") else write_stage)(path, product)
        except InputError as error:  # a full disk is no verdict on the run
            raise SystemExit(f"error: {error}") from None

    def __enter__(self) -> "Job":
        gc.set_threshold(100_000)  # a small job is mostly imports, which leave nothing to collect
        handler = logging.FileHandler(self.snakemake.log[0], "w", encoding="utf-8")
        handler.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
        logger.propagate = False
        logger.info("%s started", self.snakemake.rule)
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> bool:
        gc.freeze()  # spares the interpreter its last collection, a tenth of a small job's time
        if not isinstance(error, Exception):
            logger.info("%s %s", self.snakemake.rule, "stopped" if error else "finished")
            return False
        ours = isinstance(error, RnnsynthError)
        reason = str(error) if ours else f"internal error in {self.snakemake.rule}: {error!r}"
        logger.error("failed: %s", reason, exc_info=None if ours else error)
        # Lack of memory or disk fails the job, which a cluster then retries with more.
        if not self.snakemake.params.get("keep_failure") or isinstance(error, MemoryError | OSError):
            sys.exit(f"error: {reason}")
        for path in self.snakemake.output:
            write_arrays(path, {"failure": np.array(reason)})
        return True
