"""The job that does a batch. Each run goes through the same table of stages as when it has a job for each.

A run's `run.json` is removed first and written last, so a batch that is killed keeps exactly its finished runs. The
work is done by a child process, so that a run which crashes or exhausts the memory takes no other with it.
"""

import os
import signal
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.files import write_json
from rnnsynth.network import storage
from rnnsynth.pipeline.outcome import failure_metrics
from rnnsynth.pipeline.products import Run
from rnnsynth.pipeline.stages import STAGES
from rnnsynth.progress import logger
from rnnsynth.runs.batches import Member, Order, fit_code, run_code
from rnnsynth.runs.job import RunFailed, log_to, reason_of, record_of
from rnnsynth.runs.plan import Point
from rnnsynth.runs.stage_files import read_stage, write_failure, write_stage

_OUT_OF_MEMORY = 75  # the child's exit status
_CRASHES = {
    -int(each): each.name for each in (signal.SIGKILL, signal.SIGSEGV, signal.SIGBUS, signal.SIGABRT, signal.SIGILL)
}


def read_order(path: str) -> Order:
    with np.load(path) as arrays:
        return read_stage(arrays)


class Batch:
    def __init__(self, path: str) -> None:
        self.order, self.ordered_at = read_order(path), os.path.getmtime(path)
        self._latest: dict[str, tuple[str, Any]] = {}  # for each shared product, the key and value of the last one

    def is_done(self, member: Member) -> bool:
        """In an earlier try of this job."""
        code = run_code(self.order.point(member), self.order.switches)
        return member.files.finished_since(self.ordered_at) and member.files.made_by(code)

    def _shared(self, product: str, key: str, make: Callable[[], Any]) -> Any:
        """Made once for the runs that share it, which stand together. They share its failure too."""
        if self._latest.get(product, (None,))[0] != key:
            try:
                self._latest[product] = key, make()
            except RunFailed as failure:
                self._latest[product] = key, failure
        if isinstance(found := self._latest[product][1], RunFailed):
            raise found
        return found

    def _stage(self, name: str, point: Point, known: dict[str, Any]) -> Any:
        step = STAGES[name].step(point.spec.recorded)
        assert step
        values = {"description": point.spec.description, "place": point.spec.path, "settings": point.settings_for(name)}
        try:
            return step(known | values | {"with_dynamics": self.order.switches.dynamics})
        except (MemoryError, OSError):  # no verdict on the run
            raise
        except Exception as error:
            raise RunFailed(reason_of(error, name)) from None

    def _fit(self, point: Point, path: str, known: dict[str, Any]) -> Any:
        """The stored one, if this code made it."""
        if os.path.exists(path) and (self.order.forced != "fits" or os.path.getmtime(path) >= self.ordered_at):
            with np.load(path) as arrays:
                if arrays.get("code") == fit_code(point):
                    return read_stage(arrays)
        fit = self._stage("train", point, known)
        write_stage(path, fit, fit_code(point))
        return fit

    def _make_products(self, member: Member, point: Point, known: dict[str, Any]) -> None:
        known["source"] = self._shared("source", point.spec.key, lambda: self._stage("spec", point, {}))
        known["samples"] = self._shared("samples", point.sample_key, lambda: self._stage("sample", point, known))
        known["fit"] = self._shared("fit", point.fit_key, lambda: self._fit(point, member.files.fit, known))
        wanted = self.order.switches.steps(point)
        for stage in (each for each in STAGES.values() if each.product in wanted and each.product not in known):
            known[stage.product] = self._stage(stage.name, point, known)
            if stage.product == "network":  # later stages judge the file, as they do in jobs of their own
                storage.save(known["network"], member.files.network)
                known["network"] = storage.read(member.files.network)

    def _draw(self, member: Member, known: dict[str, Any], reason: str | None) -> None:
        from rnnsynth.pipeline.draw import save_failure, save_figures

        folder = Path(member.files.folder)
        if not reason:
            try:
                return save_figures(Run.of(known), folder)
            except (MemoryError, OSError, InputError):
                raise
            except Exception as error:
                reason = reason_of(error, "figures")
        return save_failure(reason, [folder / name for name in member.files.figures])

    def _close(self, member: Member, known: dict[str, Any], reason: str | None, code: dict[str, str]) -> None:
        if reason and "network" not in known:
            write_failure(member.files.network, reason)
        write_json(member.files.metrics, failure_metrics(reason) if reason else known["metrics"])
        if member.files.figures:
            self._draw(member, known, reason)
        write_json(member.files.record, record_of(self.order.point(member).record, known.get("fit")) | {"code": code})

    def run(self, member: Member) -> None:
        logger.info("%s: started", member.files.label)
        Path(member.files.record).unlink(missing_ok=True)
        point, reason = self.order.point(member), None
        known: dict[str, Any] = {}
        try:
            self._make_products(member, point, known)
        except RunFailed as failure:
            reason = str(failure)
        self._close(member, known, reason, run_code(point, self.order.switches))

    def give_up(self, member: Member, reason: str) -> None:
        """Without checksums of the code, so that the next call of the workflow tries it again."""
        self._close(member, {}, reason, {})


def run_batch(path: str, log: str, attempt: int) -> None:
    """Exits with an error if another try, with more memory and time, is to follow."""
    batch, start, again = Batch(path), 0, False
    members = batch.order.members
    while status := subprocess.run([sys.executable, "-P", "-m", __name__, path, log, str(start)]).returncode:
        if status != _OUT_OF_MEMORY and status not in _CRASHES:
            sys.exit(1)
        at = next((index for index in range(start, len(members)) if not batch.is_done(members[index])), None)
        if at is None:
            break
        cause = f"was ended by {_CRASHES[status]}" if status in _CRASHES else "ran out of memory"
        logger.error("%s: its process %s", members[at].files.label, cause)
        if not (again := attempt <= batch.order.retries):
            batch.give_up(members[at], f"its process {cause}. It may need more memory, or fewer units or samples")
        start = at + 1
    if again:
        sys.exit("error: a run of this batch crashed. The others are kept.")


def _work(path: str, log: str, start: int) -> None:
    log_to(log)
    batch = Batch(path)
    for member in batch.order.members[start:]:
        if not batch.is_done(member):
            batch.run(member)


if __name__ == "__main__":
    try:
        _work(sys.argv[1], sys.argv[2], int(sys.argv[3]))
    except MemoryError:
        sys.exit(_OUT_OF_MEMORY)
    except (OSError, InputError) as error:  # such as a full disk
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(1)
