"""What goes on beside the jobs in one call of the workflow: the progress bar, the logging, and the last message."""

import logging

from rnnsynth.runs.closing import closing_message
from rnnsynth.runs.display import Display
from rnnsynth.runs.graph import Graph
from rnnsynth.runs.run_files import RunFiles
from rnnsynth.runs.tracking.watcher import Watcher

DONE = "done"  # the file that the rule `batch` leaves in a batch's folder


class Invocation:
    """One call of the workflow. The Snakefile's handlers call `start` and `end`, and `logger` is Snakemake's."""

    def __init__(self, graph: Graph, logger: logging.Logger) -> None:
        self.graph = graph
        self.logger = logger
        self.experiment = f"sweep {graph.plan.sweep}" if graph.plan.sweep else "rnnsynth"  # its name in MLflow
        self._display: Display | None = None
        self._watcher: Watcher | None = None

    def _runs_by_done_file(self) -> dict[str, list[RunFiles]]:
        """Return each batch's runs, by the path of the file that says that they are finished."""
        runs: dict[str, list[RunFiles]] = {}
        for folder, (batch, _) in self.graph.places.items():
            done_file = str(self.graph.folder(batch.name) / DONE)
            runs.setdefault(done_file, []).append(self.graph.runs[folder])
        return runs

    def start(self) -> None:
        """Begin the call. This writes files, so it must wait until Snakemake holds its lock."""
        self.graph.open_rounds()
        self.graph.forget_other_choices()

        is_verbose = self.logger.isEnabledFor(logging.DEBUG)
        if self.graph.plan.progress and not is_verbose:
            self._display = Display(self.logger)
        refresh = self._display.refresh if self._display else None
        self._watcher = Watcher(self.experiment, self._runs_by_done_file(), tick=refresh)

    def end(self, are_all_logged: bool) -> None:
        """End the call, whether or not it has succeeded, and say how the runs have ended."""
        if self._watcher:
            self._watcher.stop(are_all_logged)
        if self._display:
            self._display.close()
        self.graph.close_journals()
        runs = list(self.graph.runs.values())
        self.logger.warning(closing_message(self.graph.plan.root, runs))
