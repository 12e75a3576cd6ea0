"""What goes on beside the jobs in one call of the workflow: the progress bar, the logging, and the last message."""

import logging

from rnnsynth.runs.display import Display
from rnnsynth.runs.graph import Graph
from rnnsynth.runs.run_files import RunFiles
from rnnsynth.runs.summary import closing_message
from rnnsynth.runs.tracking.watcher import Watcher

DONE = "done"  # the file that the rule `batch` leaves in a batch's folder


class Invocation:
    def __init__(self, graph: Graph, logger: logging.Logger) -> None:
        self.graph = graph
        self.logger = logger
        self.experiment = f"sweep {graph.plan.sweep}" if graph.plan.sweep else "rnnsynth"
        self._display: Display | None = None
        self._watcher: Watcher | None = None

    def start(self) -> None:
        """Called once Snakemake holds its lock."""
        graph = self.graph
        graph.open_rounds()
        graph.forget_other_choices()
        if graph.plan.progress and not self.logger.isEnabledFor(logging.DEBUG):
            self._display = Display(self.logger)
        watched: dict[str, list[RunFiles]] = {}
        for folder, (batch, _) in graph.places.items():
            watched.setdefault(str(graph.folder(batch.name) / DONE), []).append(graph.runs[folder])
        self._watcher = Watcher(self.experiment, watched, self._display.refresh if self._display else None)

    def end(self, are_all_logged: bool) -> None:
        if self._watcher:
            self._watcher.stop(are_all_logged)
        if self._display:
            self._display.close()
        self.graph.close_journals()
        self.logger.warning(closing_message(self.graph.plan.root, list(self.graph.runs.values())))
