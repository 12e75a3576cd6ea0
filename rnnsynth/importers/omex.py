"""COMBINE archives (Bergmann et al. 2014): zip files that hold a model beside its simulations and data."""

import io
import lzma
import re
import zipfile
import zlib
from pathlib import Path

from rnnsynth.errors import InputError, at_place, quote
from rnnsynth.files import decoded, read_bytes
from rnnsynth.importers.sbml import MAX_BYTES, parse_sbml
from rnnsynth.systems.spec import Description

_MAX_ARCHIVE_BYTES = 200_000_000  # the archive is read into memory whole
_MAX_ENTRIES = 10_000  # that are searched for a model
_HEAD_BYTES = 10_000  # of an entry, within which its root element stands
_SBML_ROOT = re.compile(rb"<(\w+:)?sbml\s")
_ERRORS_OF_A_BROKEN_ZIP = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, OSError, EOFError, RuntimeError, ValueError)


def _is_sbml(archive: zipfile.ZipFile, name: str) -> bool:
    """Tell a model by its content, since manifests are often wrong."""
    if not name.lower().endswith((".xml", ".sbml")):
        return False
    head = archive.open(name).read(_HEAD_BYTES)
    return _SBML_ROOT.search(head) is not None


def _only_model(archive: zipfile.ZipFile) -> str:
    """Return the name of the archive's SBML model, of which there must be exactly one."""
    models = [name for name in archive.namelist()[:_MAX_ENTRIES] if _is_sbml(archive, name)]
    if len(models) != 1:
        contents = f"the SBML models {quote(models, 300)}" if models else "no SBML model"
        raise InputError(f"this COMBINE archive holds {contents}. It is a zip file: unzip it, and open one model.")
    return models[0]


def _unpacked_model(content: bytes) -> tuple[str, bytes]:
    """Return the name and the bytes of the model in that archive."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            name = _only_model(archive)
            data = archive.open(name).read(MAX_BYTES + 1)
    except InputError:  # which is a ValueError too
        raise
    except _ERRORS_OF_A_BROKEN_ZIP as error:
        raise InputError(f"this is no whole COMBINE archive, which is a zip file ({error}). Get it again.") from None

    if len(data) > MAX_BYTES:
        raise InputError(f"{quote(name)} is larger than the limit of {MAX_BYTES / 1e6:g} MB. Make it smaller.")
    return name, data


def read_omex(path: Path) -> Description:
    """Return the spec of the archive's one SBML model. Nothing is unpacked to the disk."""
    content = read_bytes(path, _MAX_ARCHIVE_BYTES)
    with at_place(str(path)):
        name, data = _unpacked_model(content)
        text = decoded(data, quote(name))
        with at_place(quote(name)):
            return parse_sbml(text)
