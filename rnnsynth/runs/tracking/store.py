"""Where runs are logged: MLFLOW_TRACKING_URI if it is set, and else SQLite in the results folder."""

import os
import re
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock

from rnnsynth.files import atomic_path

VIEW_KEY = "errors"
VIEW_TAG = f"mlflow.sharedViewState.{VIEW_KEY}"  # an experiment's saved view of its runs table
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
        return os.environ.get("MLFLOW_TRACKING_URI") or f"sqlite:///{self.database}"

    @property
    def is_own(self) -> bool:
        return self.uri == f"sqlite:///{self.database}"

    @property
    def shown(self) -> str:
        return without_password(self.uri)

    @contextmanager
    def opened(self) -> Iterator[None]:
        """One writer at a time, on a store that exists and knows where its files are now."""
        self.results.mkdir(parents=True, exist_ok=True)
        with FileLock(self.results / ".mlflow.lock"):
            if self.is_own and not self.database.exists():
                self._create()
            if self.is_own:
                self._relocate()
            yield

    def _create(self) -> None:
        """Under another name first: a store that is interrupted while its tables are made can never be opened."""
        from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

        with atomic_path(self.database) as temporary:
            SqlAlchemyStore(f"sqlite:///{temporary}", self.files).engine.dispose()

    def _relocate(self) -> None:
        """MLflow stores absolute paths, so a moved folder would lose its figures."""
        with closing(sqlite3.connect(self.database, timeout=60)) as connection, connection:
            for table, column in _LOCATIONS.items():
                for (old,) in connection.execute(f"SELECT {column} FROM {table}").fetchall():
                    start, found, rest = f"{old}/".rpartition(f"/{_FILES}/")
                    if found and f"{start}/{_FILES}" != self.files:
                        new = f"{self.files}/{rest}".rstrip("/")
                        connection.execute(f"UPDATE {table} SET {column} = ? WHERE {column} = ?", (new, old))


def without_password(text: str) -> str:
    return re.sub(r"(?<=://)[^/@\s]*@", "", text)
