"""One call of Snakemake: whether its flags allow batches, which runs are waiting, and what the terminal shows.

Snakemake knows most flags only once it builds its graph of jobs, so nothing here is decided before it is asked for.
"""

import time
import uuid
from functools import cached_property
from pathlib import Path
from typing import Any

from rnnsynth.pipeline.stages import STAGES
from rnnsynth.runs.batch_job import read_order
from rnnsynth.runs.batches import Forced, Order, files_of, make_orders, run_code
from rnnsynth.runs.display import Display
from rnnsynth.runs.plan import Plan
from rnnsynth.runs.run_files import RunFiles
from rnnsynth.runs.stage_files import FOLDER, write_stage
from rnnsynth.runs.summary import closing_message
from rnnsynth.runs.tracking.watcher import Watcher

_FIT_RULES = {"spec", "sample", "train"}
_RUN_RULES = {
    *STAGES,
    "figures",
    "recording_figures",
    "spike_figures",
    "diagram_figure",
    "stress_figure",
}  # whose work a batch does
_OTHER_RULES = {"all", "batch", "summary", "track"}


class Invocation:
    def __init__(self, workflow: Any, plan: Plan, logger: Any) -> None:
        self.workflow, self.plan, self.logger = workflow, plan, logger
        self.folder = Path(plan.root, FOLDER, "batches")
        self.experiment = f"sweep {plan.sweep}" if plan.sweep else "rnnsynth"
        self._token = uuid.uuid4().hex[:8]  # names this call's batches, so that none is taken for an earlier one
        self._display: Display | None = None
        self._watcher: Watcher | None = None

    @cached_property
    def runs(self) -> dict[str, RunFiles]:
        return {folder: files_of(self.plan, folder, point) for folder, point in self.plan.points.items()}

    @cached_property
    def is_batched(self) -> bool:
        """A sweep is, unless a flag speaks of single stages or files, or Snakemake only reports on the jobs."""
        if not self.plan.sweep or self.workflow.execution_settings is None or self.workflow.touch:
            return False
        graph, resources = self.workflow.dag_settings, self.workflow.resource_settings
        named = {*graph.until, *graph.omit_from, *resources.overwrite_resources, *resources.overwrite_threads}
        if named & _RUN_RULES or graph.allowed_rules or graph.batch:
            return False
        return {*map(str, (*graph.until, *graph.omit_from, *graph.forcerun, *graph.targets))} <= (
            _OTHER_RULES | _RUN_RULES
        )

    @cached_property
    def forced(self) -> Forced:
        graph = self.workflow.dag_settings
        if graph.forceall or {*graph.forcerun} & _FIT_RULES:
            return "fits"
        return "runs" if {*graph.forcerun} & {*_RUN_RULES, "batch"} else None

    @cached_property
    def waiting(self) -> dict[str, RunFiles]:
        """The runs that are not up to date. As in the other rules, the code counts among Snakemake's `params`."""
        if self.forced:
            return self.runs
        if not any(trigger.name == "PARAMS" for trigger in self.workflow.dag_settings.rerun_triggers):
            return {folder: files for folder, files in self.runs.items() if not files.made_by({})}
        points, switches = self.plan.points, self.plan.switches
        found = {
            name: files for name, files in self.runs.items() if not files.made_by(run_code(points[name], switches))
        }
        if outdated := sum(files.made_by({}) for files in found.values()):
            self.logger.warning(
                f"{outdated} finished run(s) are made again, since the code or the stages have changed, or their "
                "process was ended. To keep them, add --rerun-triggers mtime."
            )
        return found

    @cached_property
    def orders(self) -> dict[str, Order]:
        """This call's batches by name. Except in a dry run, they are written down for the jobs."""
        given, local = self.workflow.resource_settings, self.workflow.local_exec
        slots = (given.cores if local else given.nodes) or 1
        retries = self.workflow.execution_settings.retries
        orders = make_orders(self.plan, self.waiting, slots, local, forced=self.forced, retries=retries)
        named = {f"{self._token}-{number}": order for number, order in enumerate(orders)}
        if not self.workflow.output_settings.dryrun:
            for name, order in named.items():
                write_stage(self.order_path(name), order)
        return named

    def order_path(self, name: str) -> str:
        return f"{self.folder}/{name}.npz"

    def order(self, name: str) -> Order:
        return self.orders[name] if name.startswith(self._token) else read_order(self.order_path(name))

    def receipts(self) -> list[str]:
        """Of this call's batches. If there are none, of the last call's, so that the summary is seen to be current."""
        return [f"{self.folder}/{name}.json" for name in self.orders] or sorted(map(str, self.folder.glob("*.json")))

    def start(self) -> None:
        """Called once Snakemake holds its lock."""
        queues, since = [[files] for files in self.runs.values()], time.time()
        if self.is_batched:
            queues = [[member.files for member in order.members] for order in self.orders.values()]
            if self.orders:
                since = Path(self.order_path(next(iter(self.orders)))).stat().st_mtime
                for path in self.folder.iterdir():
                    if not path.name.startswith(self._token):
                        path.unlink(missing_ok=True)
        shown = self.workflow.output_settings
        if self.plan.progress and not (shown.verbose or shown.printshellcmds or shown.quiet):
            self._display = Display(self.logger, len(self.waiting) if self.is_batched else None)
        self._watcher = Watcher(self.experiment, queues, since, self._count)

    def _count(self, finished: int) -> None:
        if self._display and self.is_batched:
            self._display.show(finished)
        elif self._display:
            self._display.refresh()

    def end(self) -> None:
        if self._watcher:
            self._watcher.stop()
        if self._display:
            self._display.close()
        self.logger.warning(closing_message(self.plan.root, list(self.runs.values())))
