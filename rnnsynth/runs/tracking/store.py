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
_SECRET = re.compile(r"([?&;][\w.-]*(?:pass|pwd|token|secret|key)[\w.-]*=)([^&;\s]*)", re.IGNORECASE)
_SECONDS_WITHOUT_LIFE = 60.0  # after which the lock is taken for broken. A run is logged within a second
_FILES = "mlflow_files"
_LOCATIONS = {"experiments": "artifact_location", "runs": "artifact_uri", "logged_models": "artifact_location"}


@dataclass(frozen=True)
class Store:
    results: Path

    @property
    def database(self) -> Path:
        return self.results.resolve() / "mlflow.db"

    @property
    def files(self) -> str:
        return (self.results.resolve() / _FILES).as_uri()

    @property
    def uri(self) -> str:
        return os.environ.get("MLFLOW_TRACKING_URI") or _sqlite_uri(self.database)

    @property
    def is_own(self) -> bool:
        return self.uri == _sqlite_uri(self.database)

    @property
    def shown(self) -> str:
        return re.sub(r"(?<=://).*@", "", _SECRET.sub(r"\1***", self.uri)) if "sqlite:" not in self.uri else self.uri

    @property
    def upgrade_command(self) -> str:
        return f"mlflow db upgrade {shlex.quote(self.shown)}"

    @property
    def owner(self) -> str:
        """What marks a run as made by this user from this results folder. Ask for it only while the store is open."""
        path = self.results / ".mlflow_owner"
        if not path.exists():
            write_text(path, uuid.uuid4().hex)
        return digest([path.read_text(), user()])

    @property
    def _lock_path(self) -> Path:
        """Only this host writes. So another store's lock lies on its own disk, in case the results' has no locks."""
        if self.is_own:
            return self.results / ".mlflow.lock"
        return Path(tempfile.gettempdir(), f"rnnsynth-{digest([str(self.results.resolve()), user()])}.lock")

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
        lock = FileLock(self._lock_path)
        while not lock.is_locked:
            seen = self._last_life()
            try:
                lock.acquire(_SECONDS_WITHOUT_LIFE)
            except (Timeout, NotImplementedError, OSError):
                if self._last_life() == seen:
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
        """One writer at a time, on a store that exists and knows where its files are now."""
        self.results.mkdir(parents=True, exist_ok=True)
        with self._locked():
            if self.is_own and not self.database.exists():
                self._create()
            if self.is_own:
                self._migrate()
                self._relocate()
            yield

    def _create(self) -> None:
        """Under another name first: a store that is interrupted while its tables are made can never be opened."""
        from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

        with atomic_path(self.database) as temporary:
            SqlAlchemyStore(_sqlite_uri(temporary), self.files).engine.dispose()

    def _migrate(self) -> None:
        """Bring a store of an older MLflow up to date. It is backed up first, and replaced only by a finished copy."""
        import mlflow.store.db_migrations
        from alembic.script import ScriptDirectory

        with closing(sqlite3.connect(self.database, timeout=60)) as connection:
            (version,) = connection.execute("SELECT version_num FROM alembic_version").fetchone()
            known = ScriptDirectory(mlflow.store.db_migrations.__path__[0])
            if version == known.get_current_head():
                return
            if version not in {step.revision for step in known.walk_revisions()}:
                raise RnnsynthError(f"{self.database} was written by a newer MLflow. Upgrade mlflow.")
            backup = self.database.with_name(f"mlflow.{version}.backup.db")
            with atomic_path(backup) as temporary, closing(sqlite3.connect(temporary)) as copy:
                connection.backup(copy)
        with atomic_path(self.database) as temporary:
            shutil.copy(backup, temporary)
            command = [sys.executable, "-P", "-m", "mlflow", "db", "upgrade", _sqlite_uri(temporary)]
            if subprocess.run(command, capture_output=True).returncode:
                raise RnnsynthError(f"{self.database} is from an older MLflow. Run: {self.upgrade_command}")

    def _relocate(self) -> None:
        """MLflow stores absolute paths, so a moved folder would lose its figures."""
        with closing(sqlite3.connect(self.database, timeout=60)) as connection, connection:
            for table, column in _LOCATIONS.items():
                moved = []
                for row, old in connection.execute(f"SELECT rowid, {column} FROM {table}").fetchall():
                    start, found, rest = f"{old}/".rpartition(f"/{_FILES}/")
                    if found and f"{start}/{_FILES}" != self.files:
                        moved.append((f"{self.files}/{rest}".rstrip("/"), row))
                if table == "experiments" and not moved:  # the runs' and models' folders lie within theirs
                    return
                connection.executemany(f"UPDATE {table} SET {column} = ? WHERE rowid = ?", moved)


def _sqlite_uri(path: Path) -> str:
    """A URI cannot hold every path, and SQLAlchemy's versions differ on escapes. So an awkward one goes in relative."""
    return f"sqlite:///{os.path.relpath(path) if re.search('[?%]', str(path)) else path}"


def runs_page(experiment: str | int, with_view: bool = True) -> str:
    """The path to a table of runs. Without workflowType, a fresh browser opens MLflow's view for language models."""
    return (
        f"#/experiments/{experiment}/runs?workflowType=machine_learning" + f"&viewStateShareKey={VIEW_KEY}" * with_view
    )


def artifacts_page(experiment: str | int, run: str) -> str:
    return f"#/experiments/{experiment}/runs/{run}/artifacts?workflowType=machine_learning"


def user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return "unknown"


def without_password(text: str, uri: str = "") -> str:
    """The text without credentials in any URI, and without those of `uri` anywhere."""
    credentials = re.search(r"://[^:]*:(.+)@", uri)
    secrets = [*(credentials.groups() if credentials else ()), *(value for _, value in _SECRET.findall(uri))]
    text = _SECRET.sub(r"\1***", text)
    # A library that misreads a password quotes it in pieces.
    for piece in sorted({*secrets, *re.findall(r"\w{3,}", unquote(" ".join(secrets)))}, key=len, reverse=True):
        text = text.replace(piece, "***") if piece else text
    return re.sub(r"(?<=://)\S*@", "", text)
