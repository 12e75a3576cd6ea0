"""The job of one stage on one batch.

In a sweep, the entries go into a journal first, so that a job which is killed keeps the runs that it has done. The work
is done by a child process there, so that a run which crashes or exhausts the memory takes no other with it.
"""

import json
import os
import pickle
import signal
import subprocess
import sys
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from rnnsynth.errors import InputError
from rnnsynth.files import atomic_path, digest, write_json
from rnnsynth.progress import logger
from rnnsynth.runs.job import log_to
from rnnsynth.runs.orders import Member
from rnnsynth.runs.stage_files import Entry, StageFile, append_entry
from rnnsynth.runs.work import Work, Worker, file_checksum, link_or_copy, needed_stages

_OUT_OF_MEMORY = 75  # the child's exit status
_CRASH_NAMES = ("SIGKILL", "SIGSEGV", "SIGBUS", "SIGABRT", "SIGILL")
_CRASHES = {-int(getattr(signal, name)): name for name in _CRASH_NAMES if hasattr(signal, name)}
_MORE_MEMORY = "It may need more memory, or fewer units or samples"


def journal_path(folder: Path, stage: str) -> Path:
    return folder / f"{stage}.journal"


def unfinished_marker(folder: Path, stage: str) -> Path:
    """Return the path of the file that asks the workflow's next call for another try."""
    return folder / f"{stage}.again"


class _Journal:
    """The entries that are done. Its first entry names the code and the inputs that all others were made from."""

    def __init__(self, work: Work, signature: str) -> None:
        self.work = work
        self.path = journal_path(work.folder, work.stage)
        self.was_begun = self.path.exists() and signature in StageFile(self.path).entries
        if not self.was_begun:
            self.path.unlink(missing_ok=True)
            append_entry(self.path, Entry(signature))

    def entries(self) -> dict[str, Entry]:
        """Return the whole entries, and drop any half of one that a killed process has left."""
        file = StageFile(self.path)
        os.truncate(self.path, file.whole_size)
        return file.entries


class _Strikes:
    """How often each member's process has died in this stage.

    Slurm fails a step that has run out of memory, whatever its exit status. So the last try must leave such a run out.
    """

    def __init__(self, work: Work) -> None:
        self.path = work.folder / f"{work.stage}.strikes"
        self.counts = Counter(json.loads(self.path.read_text()) if self.path.exists() else {})

    def add(self, key: str) -> None:
        self.counts[key] += 1
        write_json(self.path, self.counts)

    def forget(self, keys: Sequence[str]) -> None:
        if self.counts:
            write_json(self.path, {key: count for key, count in self.counts.items() if key not in keys})

    def is_out(self, key: str, attempt: int) -> bool:
        """A call's first attempt tries every run. The second tries one that died once, with twice the memory."""
        return attempt > 1 and self.counts[key] >= (2 if attempt == 2 else 1)


def _in_child(work: Work, members: list[Member], logs: Sequence[str]) -> int:
    """Append those members' entries to the journal from another process, and return its exit status."""
    package_parent = str(Path(__file__).resolve().parents[2])  # a job in a conda environment has no PYTHONPATH
    search_path = os.pathsep.join(filter(None, [package_parent, os.environ.get("PYTHONPATH")]))
    command = [sys.executable, "-P", "-m", __name__]
    task = pickle.dumps((work, members, logs))
    return subprocess.run(command, input=task, env=os.environ | {"PYTHONPATH": search_path}).returncode


def _fill_journal(journal: _Journal, logs: Sequence[str], attempt: int) -> None:
    work, strikes = journal.work, _Strikes(journal.work)
    done = journal.entries()
    not_reached = [member for member in work.members if work.key(member) not in done]
    if attempt > 1 and journal.was_begun and not_reached:  # the whole job has died, within that run
        strikes.add(work.key(not_reached[0]))

    def give_up(member: Member, cause: str) -> None:
        logger.error("%s: its process %s", member.point.label, cause)
        append_entry(journal.path, *Worker(work).do(member, f"its process {cause}. {_MORE_MEMORY}"))

    waiting = []
    for member in work.members:
        entry = done.get(work.key(member))
        if entry and entry.is_final and work.has_its_files(member):
            continue
        if strikes.is_out(work.key(member), attempt):
            give_up(member, "has died at every try")
        else:
            waiting.append(member)
    while waiting:
        count_before = StageFile(journal.path).count
        status = _in_child(work, waiting, logs)
        journal.entries()
        finished = StageFile(journal.path).count - count_before
        strikes.forget([work.key(member) for member in waiting[:finished]])
        if status and status != _OUT_OF_MEMORY and status not in _CRASHES:
            sys.exit(1)
        if finished < len(waiting):
            strikes.add(work.key(waiting[finished]))
            give_up(
                waiting[finished], f"was ended by {_CRASHES[status]}" if status in _CRASHES else "ran out of memory"
            )
        waiting = waiting[finished + 1 :]


def _append_all(work: Work, members: Sequence[Member], path: Path) -> None:
    worker = Worker(work)
    for member in members:
        logger.info("%s: started", member.point.label)
        append_entry(path, *worker.do(member))


def _is_own_trouble(work: Work, member: Member, entry: Entry) -> bool:
    """Return whether this stage crashed or was cut short, as opposed to an earlier one."""
    if entry.is_final or entry.has_crashed:
        return entry.has_crashed
    worker = Worker(work)
    earlier = needed_stages(work.stage, member.point.kind, work.switches)
    inherited = {task for stage in earlier for task in worker.entry(member, stage).cut_short}
    return not inherited.issuperset(entry.cut_short)


def run_job(work: Work, output: str, inputs: Sequence[str], state: str, logs: Sequence[str], attempt: int) -> None:
    """Write the stage's file to `output`. `state` names all but the `inputs` that its contents depend on."""
    work.folder.mkdir(parents=True, exist_ok=True)
    with atomic_path(output) as temporary:
        if work.is_sweep:
            journal = _Journal(work, digest([state, *map(file_checksum, inputs)]))
            _fill_journal(journal, logs, attempt)
            link_or_copy(journal.path, temporary)
        else:
            _append_all(work, work.members, temporary)
        entries = StageFile(temporary).entries
        marker = unfinished_marker(work.folder, work.stage)
        if any(_is_own_trouble(work, member, entries[work.key(member)]) for member in work.members):
            marker.touch()
        else:
            marker.unlink(missing_ok=True)


def _child() -> None:
    work, members, logs = pickle.load(sys.stdin.buffer)  # from its own parent
    log_to(logs)
    _append_all(work, members, journal_path(work.folder, work.stage))


if __name__ == "__main__":
    try:
        _child()
    except MemoryError:
        sys.exit(_OUT_OF_MEMORY)
    except (OSError, InputError) as error:  # such as a full disk
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(1)
