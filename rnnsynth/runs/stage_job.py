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
from rnnsynth.runs.job import set_up_process
from rnnsynth.runs.orders import Member
from rnnsynth.runs.stage_files import Entry, StageFile, append_entry
from rnnsynth.runs.work import Work, Worker, file_checksum, link_or_copy, needed_stages

_OUT_OF_MEMORY = 75  # the child's exit status
_CRASH_NAMES = ("SIGKILL", "SIGSEGV", "SIGBUS", "SIGABRT", "SIGILL")
# By the child's exit status, which is minus the number of the signal that ended it. Windows lacks some of them.
_CRASHES = {-int(getattr(signal, name)): name for name in _CRASH_NAMES if hasattr(signal, name)}
_MORE_MEMORY = "It may need more memory, or fewer units or samples"


def journal_path(folder: Path, stage: str) -> Path:
    return folder / f"{stage}.journal"


def unfinished_marker(folder: Path, stage: str) -> Path:
    """Return the path of the file that asks the workflow's next call for another try."""
    return folder / f"{stage}.again"


class _Journal:
    """The entries that are done.

    The key of its first entry is a `signature` of the code and the inputs that all others were made from. A journal
    with another signature is begun anew.
    """

    def __init__(self, work: Work, signature: str) -> None:
        self.work = work
        self.path = journal_path(work.folder, work.stage)
        self.was_begun = self.path.exists() and signature in StageFile(self.path).entries
        if not self.was_begun:
            self.path.unlink(missing_ok=True)
            append_entry(self.path, Entry(signature))

    def mend(self) -> StageFile:
        """Drop any half of an entry that a killed process has left, and return the whole ones."""
        file = StageFile(self.path)
        os.truncate(self.path, file.whole_size)
        return file

    def give_up(self, member: Member, cause: str) -> None:
        """Write down that the member has crashed. `cause` says what happened to its process."""
        logger.error("%s: its process %s", member.point.label, cause)
        entry, product = Worker(self.work).do(member, crash=f"its process {cause}. {_MORE_MEMORY}")
        append_entry(self.path, entry, product)


class _Strikes:
    """How often each member's process has died in this stage.

    Slurm fails a step that has run out of memory, whatever its exit status. So the last try must leave such a run out.
    """

    def __init__(self, work: Work) -> None:
        self.work = work
        self.path = work.folder / f"{work.stage}.strikes"
        stored = json.loads(self.path.read_text()) if self.path.exists() else {}
        self.counts = Counter(stored)

    def add(self, member: Member) -> None:
        self.counts[self.work.key(member)] += 1
        write_json(self.path, self.counts)

    def forget(self, members: Sequence[Member]) -> None:
        """Write the counts down without those members, which have now been done."""
        if self.counts:
            for member in members:
                self.counts.pop(self.work.key(member), None)
            write_json(self.path, self.counts)

    def is_out(self, member: Member, attempt: int) -> bool:
        """Return whether this attempt at the job leaves the member out."""
        deaths = self.counts[self.work.key(member)]
        if attempt <= 1:  # a call's first attempt tries every run
            return False
        if attempt == 2:  # the second has twice the memory, and tries again one that has died once
            return deaths >= 2
        return deaths >= 1


def _run_in_child(work: Work, members: list[Member], logs: Sequence[str]) -> int:
    """Append those members' entries to the journal from another process, and return its exit status."""
    package_parent = str(Path(__file__).resolve().parents[2])  # a job in a conda environment has no PYTHONPATH
    search_path = os.pathsep.join(filter(None, [package_parent, os.environ.get("PYTHONPATH")]))
    command = [sys.executable, "-P", "-m", __name__]
    task = pickle.dumps((work, members, logs))
    return subprocess.run(command, input=task, env=os.environ | {"PYTHONPATH": search_path}).returncode


def _cause_of_death(status: int) -> str:
    if status in _CRASHES:
        return f"was ended by {_CRASHES[status]}"
    return "ran out of memory"


def _members_to_try(journal: _Journal, strikes: _Strikes, attempt: int) -> list[Member]:
    """Return the members that are still to be done. Those that have died too often are given up."""
    work = journal.work
    entries = journal.mend().entries
    not_reached = [member for member in work.members if work.key(member) not in entries]
    if attempt > 1 and journal.was_begun and not_reached:  # the whole job has died, within that run
        strikes.add(not_reached[0])

    waiting = []
    for member in work.members:
        entry = entries.get(work.key(member))
        if entry and entry.is_final and work.has_its_files(member):
            continue
        if strikes.is_out(member, attempt):
            journal.give_up(member, "has died at every try")
        else:
            waiting.append(member)
    return waiting


def _fill_journal(journal: _Journal, logs: Sequence[str], attempt: int) -> None:
    """Give every member an entry. When a child dies, its run is given up, and a new child goes on with the next."""
    strikes = _Strikes(journal.work)
    waiting = _members_to_try(journal, strikes, attempt)
    while waiting:
        count_before = StageFile(journal.path).count
        status = _run_in_child(journal.work, waiting, logs)
        finished_count = journal.mend().count - count_before
        strikes.forget(waiting[:finished_count])

        has_died = status == _OUT_OF_MEMORY or status in _CRASHES
        if status != 0 and not has_died:  # the fault is no run's, and the child has reported it
            sys.exit(1)
        if finished_count < len(waiting):
            crashed = waiting[finished_count]
            strikes.add(crashed)
            journal.give_up(crashed, _cause_of_death(status))
        waiting = waiting[finished_count + 1 :]


def _append_all(work: Work, members: Sequence[Member], path: Path) -> None:
    """Do the stage for each member in this process, and append its entry to that file."""
    worker = Worker(work)
    for member in members:
        logger.info("%s: started", member.point.label)
        append_entry(path, *worker.do(member))  # unnamed, so that one product is freed before the next is made


def _needs_another_try(work: Work, member: Member, entry: Entry) -> bool:
    """Return whether this stage crashed or was cut short, as opposed to an earlier one."""
    if entry.has_crashed:
        return True
    if not entry.cut_short:
        return False
    earlier_stages = needed_stages(work.stage, member.point.kind, work.switches)
    inherited = Worker(work).tasks_cut_short(member, earlier_stages)
    return any(task not in inherited for task in entry.cut_short)


def run_job(work: Work, output: str, inputs: Sequence[str], state: str, logs: Sequence[str], attempt: int) -> None:
    """Write the stage's file to `output`. `state` names all but the `inputs` that its contents depend on."""
    work.folder.mkdir(parents=True, exist_ok=True)
    with atomic_path(output) as temporary:
        if work.is_sweep:
            signature = digest([state, *map(file_checksum, inputs)])
            journal = _Journal(work, signature)
            _fill_journal(journal, logs, attempt)
            link_or_copy(journal.path, temporary)
        else:
            _append_all(work, work.members, temporary)

        entries = StageFile(temporary).entries
        marker = unfinished_marker(work.folder, work.stage)
        if any(_needs_another_try(work, member, entries[work.key(member)]) for member in work.members):
            marker.touch()
        else:
            marker.unlink(missing_ok=True)


def _work_as_child() -> None:
    work, members, logs = pickle.load(sys.stdin.buffer)  # from its own parent
    set_up_process(logs)
    _append_all(work, members, journal_path(work.folder, work.stage))


if __name__ == "__main__":
    try:
        _work_as_child()
    except MemoryError:
        sys.exit(_OUT_OF_MEMORY)
    except (OSError, InputError) as error:  # such as a full disk
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(1)
