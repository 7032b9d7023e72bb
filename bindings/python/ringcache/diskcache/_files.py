"""The files through which values reach a program's Disk, or its reader."""

from __future__ import annotations

import contextlib
import copy
import itertools
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import PurePath
from typing import BinaryIO

from ringcache._records import Record
from ringcache.diskcache._disk import Disk, new_filename

# diskcache's own directories are 256, and those of its shards.
_MOST_LOOKED_AT = 512


def copied(record: Record, directory: str) -> BinaryIO:
    """A file with no name that has the payload, and that no later write can take away."""
    with tempfile.TemporaryFile(dir=directory) as file:
        shutil.copyfileobj(record.open(), file)
        file.seek(0)
        return open(os.dup(file.fileno()), "rb")


@contextlib.contextmanager
def laid_out(record: Record, disk: Disk) -> Iterator[tuple[Disk, str]]:
    """Gives a twin of the Disk, and the name under which that finds the payload.

    The twin has a private directory, since in the cache's another user might swap the file.
    """
    name = record.notes.get("name")
    if not isinstance(name, str) or os.path.isabs(name) or ".." in name.split(os.sep):
        name = new_filename()
    with tempfile.TemporaryDirectory() as private:
        path = os.path.join(private, name)
        os.makedirs(os.path.dirname(path), exist_ok=True)
        with open(path, "xb") as file:
            shutil.copyfileobj(record.open(), file)
        _link_other_files(os.path.abspath(disk._directory), private)
        yield _moved(disk, os.path.realpath(private)), name


def _link_other_files(directory: str, private: str) -> None:
    """A subclass may keep a file of its own there, such as a dictionary for compression."""
    with os.scandir(directory) as entries:
        for entry in itertools.islice(entries, _MOST_LOOKED_AT):
            if not re.fullmatch("[0-9a-f]{2,3}", entry.name):
                with contextlib.suppress(FileExistsError):
                    os.symlink(entry.path, os.path.join(private, entry.name))


def _moved(disk: Disk, directory: str) -> Disk:
    """A subclass may have kept the directory in attributes of its own."""
    given = disk._directory
    forms = {os.path.normpath(given), os.path.abspath(given), os.path.realpath(given)}
    twin = copy.copy(disk)
    for name, value in vars(disk).items():
        if isinstance(value, str | PurePath) and value and os.path.normpath(value) in forms:
            ending = os.sep if str(value).endswith(os.sep) else ""
            vars(twin)[name] = type(value)(directory + ending)
    return twin
