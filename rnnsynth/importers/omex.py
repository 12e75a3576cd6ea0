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

_MAX_ARCHIVE, _MAX_ENTRIES = 200_000_000, 10_000
_HEAD = 10_000  # bytes, within which an entry's root stands
_ROOT = re.compile(rb"<(\w+:)?sbml\s")
_BROKEN = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, OSError, EOFError, RuntimeError, ValueError)


def _only_model(archive: zipfile.ZipFile) -> str:
    """It is told by its content, since manifests are often wrong."""
    names = [name for name in archive.namelist()[:_MAX_ENTRIES] if name.lower().endswith((".xml", ".sbml"))]
    models = [name for name in names if _ROOT.search(archive.open(name).read(_HEAD))]
    if len(models) != 1:
        held = f"the SBML models {quote(models, 300)}" if models else "no SBML model"
        raise InputError(f"this COMBINE archive holds {held}. It is a zip file: unzip it, and open one model.")
    return models[0]


def read_omex(path: Path) -> Description:
    """The archive's one SBML model. Nothing is unpacked to the disk."""
    content = read_bytes(path, _MAX_ARCHIVE)
    with at_place(str(path)):
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                data = archive.open(name := _only_model(archive)).read(MAX_BYTES + 1)
        except InputError:
            raise
        except _BROKEN as error:
            raise InputError(
                f"this is no whole COMBINE archive, which is a zip file ({error}). Get it again."
            ) from None
        if len(data) > MAX_BYTES:
            raise InputError(f"{quote(name)} is larger than the limit of {MAX_BYTES / 1e6:g} MB. Make it smaller.")
        text = decoded(data, quote(name))
        with at_place(quote(name)):
            return parse_sbml(text)
