"""Where runs are logged: MLFLOW_TRACKING_URI if it is set, and else SQLite in the results folder."""

import getpass
import os
import re
import shlex
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

from filelock import FileLock, Timeout

from rnnsynth.errors import RnnsynthError
from rnnsynth.files import atomic_path, digest, write_text

VIEW_KEY = "errors"
VIEW_TAG = f"mlflow.sharedViewState.{VIEW_KEY}"  # an experiment's saved view of its runs table
OVERVIEWS = "sweeps"  # the experiment with a run for each sweep
# An option of a URI that may hold a secret. The groups are the option's name with its signs, and its value.
_SECRET = re.compile(r"([?&;][\w.-]*(?:pass|pwd|token|secret|key)[\w.-]*=)([^&;\s]*)", re.IGNORECASE)
_SECONDS_WITHOUT_LIFE = 60.0  # after which the lock is taken for broken. A run is logged within a second
_SQLITE_TIMEOUT = 60  # seconds to wait for another connection to the database
_FILES = "mlflow_files"  # the folder of the artifacts, beside the database
# For each of MLflow's tables that has absolute paths, the column that holds them.
_LOCATIONS = {"experiments": "artifact_location", "runs": "artifact_uri", "logged_models": "artifact_location"}


@dataclass(frozen=True)
class Store:
    """The MLflow store that the runs of one results folder go to."""

    results: Path

    @property
    def database(self) -> Path:
        return self.results.resolve() / "mlflow.db"

    @property
    def files(self) -> str:
        """The URI of the folder in which the folder's own store keeps its artifacts."""
        return (self.results.resolve() / _FILES).as_uri()

    @property
    def uri(self) -> str:
        return os.environ.get("MLFLOW_TRACKING_URI") or _sqlite_uri(self.database)

    @property
    def is_own(self) -> bool:
        """Whether it is the database in the results folder, as opposed to one that the user has chosen."""
        return self.uri == _sqlite_uri(self.database)

    @property
    def shown(self) -> str:
        """The URI for messages, without credentials."""
        if "sqlite:" in self.uri:
            return self.uri
        without_secrets = _SECRET.sub(r"\1***", self.uri)
        return re.sub(r"(?<=://).*@", "", without_secrets)

    @property
    def upgrade_command(self) -> str:
        return f"mlflow db upgrade {shlex.quote(self.shown)}"

    def owner_mark(self) -> str:
        """Return what marks a run as made by this user from this results folder.

        The first call writes a file, so call it only while the store is open.
        """
        path = self.results / ".mlflow_owner"
        if not path.exists():
            write_text(path, uuid.uuid4().hex)
        return digest([path.read_text(), user()])

    @property
    def _lock_path(self) -> Path:
        if self.is_own:
            return self.results / ".mlflow.lock"
        # Only this host writes. So the lock can lie on its own disk, in case that of the results has no locks.
        name = digest([str(self.results.resolve()), user()])
        return Path(tempfile.gettempdir(), f"rnnsynth-{name}.lock")

    @property
    def _pulse(self) -> Path:
        return self.results / ".mlflow.pulse"

    def show_life(self) -> None:
        """Tell those who wait for the lock that its holder is at work."""
        self._pulse.touch()

    def _last_life(self) -> float | None:
        return self._pulse.stat().st_mtime if self._pulse.exists() else None

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """Hold the store's lock. Wait for it as long as its holder shows signs of life."""
        lock = FileLock(self._lock_path)
        while not lock.is_locked:
            life_before = self._last_life()
            try:
                lock.acquire(_SECONDS_WITHOUT_LIFE)
            except (Timeout, NotImplementedError, OSError):
                if self._last_life() == life_before:
                    raise RnnsynthError(
                        f"{self._lock_path} could not be locked. If this file system has no locks, set "
                        "MLFLOW_TRACKING_URI to a server, or to sqlite:////PATH/mlflow.db on a local disk."
                    ) from None
        try:
            yield
        finally:
            lock.release()

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Be the only writer, on a store that exists and knows where its files are now."""
        self.results.mkdir(parents=True, exist_ok=True)
        with self._locked():
            if self.is_own:
                if not self.database.exists():
                    self._create()
                self._migrate()
                self._relocate()
            yield

    def _connection(self) -> closing[sqlite3.Connection]:
        return closing(sqlite3.connect(self.database, timeout=_SQLITE_TIMEOUT))

    def _create(self) -> None:
        """Make the database under another name first. One that is interrupted meanwhile can never be opened."""
        from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

        with atomic_path(self.database) as temporary:
            SqlAlchemyStore(_sqlite_uri(temporary), self.files).engine.dispose()

    def _migrate(self) -> None:
        """Bring a store of an older MLflow up to date. It is backed up first, and replaced only by a finished copy."""
        import mlflow.store.db_migrations
        from alembic.script import ScriptDirectory

        with self._connection() as connection:
            (version,) = connection.execute("SELECT version_num FROM alembic_version").fetchone()
            migrations = ScriptDirectory(mlflow.store.db_migrations.__path__[0])
            if version == migrations.get_current_head():
                return
            if version not in {step.revision for step in migrations.walk_revisions()}:
                raise RnnsynthError(f"{self.database} was written by a newer MLflow. Upgrade mlflow.")
            backup = self.database.with_name(f"mlflow.{version}.backup.db")
            with atomic_path(backup) as temporary, closing(sqlite3.connect(temporary)) as copy:
                connection.backup(copy)

        with atomic_path(self.database) as temporary:
            shutil.copy(backup, temporary)
            command = [sys.executable, "-P", "-m", "mlflow", "db", "upgrade", _sqlite_uri(temporary)]
            if subprocess.run(command, capture_output=True).returncode:
                raise RnnsynthError(f"{self.database} is from an older MLflow. Run: {self.upgrade_command}")

    def _moved_locations(self, connection: sqlite3.Connection, table: str) -> list[tuple[str, int]]:
        """Return the new location and the id of each of the table's rows that points to an earlier results folder."""
        moved = []
        for row_id, location in connection.execute(f"SELECT rowid, {_LOCATIONS[table]} FROM {table}").fetchall():
            old_results, separator, rest = f"{location}/".rpartition(f"/{_FILES}/")
            if separator and f"{old_results}/{_FILES}" != self.files:
                new_location = f"{self.files}/{rest}".rstrip("/")
                moved.append((new_location, row_id))
        return moved

    def _relocate(self) -> None:
        """Point the store to where its files are now. Its paths are absolute, so a moved folder would lose them."""
        with self._connection() as connection, connection:  # the second makes it one transaction
            for table, column in _LOCATIONS.items():
                moved = self._moved_locations(connection, table)
                if table == "experiments" and not moved:  # the runs' and models' folders lie within theirs
                    return
                connection.executemany(f"UPDATE {table} SET {column} = ? WHERE rowid = ?", moved)


def _sqlite_uri(path: Path) -> str:
    """Return the URI of that database.

    A URI cannot hold every path, and SQLAlchemy's versions differ on escapes. So an awkward one goes in relative.
    """
    is_awkward = re.search("[?%]", str(path))
    if is_awkward:
        return f"sqlite:///{os.path.relpath(path)}"
    return f"sqlite:///{path}"


def runs_page(experiment: str | int, with_view: bool = True) -> str:
    """Return the dashboard's path to a table of runs, which may open with the experiment's saved view."""
    # Without workflowType, a fresh browser opens MLflow's view for language models.
    page = f"#/experiments/{experiment}/runs?workflowType=machine_learning"
    if with_view:
        page += f"&viewStateShareKey={VIEW_KEY}"
    return page


def artifacts_page(experiment: str | int, run: str) -> str:
    return f"#/experiments/{experiment}/runs/{run}/artifacts?workflowType=machine_learning"


def user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return "unknown"


def _secrets(uri: str) -> set[str]:
    """Return the URI's password and secret options, and also their pieces, as a library that misreads one quotes it."""
    whole = [value for _, value in _SECRET.findall(uri)]
    credentials = re.search(r"://[^:]*:(.+)@", uri)
    if credentials:
        whole.insert(0, credentials.group(1))
    pieces = re.findall(r"\w{3,}", unquote(" ".join(whole)))
    return {secret for secret in whole + pieces if secret}


def without_password(text: str, uri: str = "") -> str:
    """Return the text without credentials in any URI, and without those of `uri` anywhere."""
    text = _SECRET.sub(r"\1***", text)
    for secret in sorted(_secrets(uri), key=len, reverse=True):  # a whole one before its pieces
        text = text.replace(secret, "***")
    return re.sub(r"(?<=://)\S*@", "", text)
