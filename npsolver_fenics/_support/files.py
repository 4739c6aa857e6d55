"""Write a file so that it appears whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def written_whole(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path, and move what the block wrote there to ``path``. Not collective.

    The temporary path has the target's name, in a private folder beside the target. Other files
    that the block writes in that folder (the ``.h5`` of an ``.xdmf``) move too, before the target.
    If the block raises, no existing file changes.
    """
    target = Path(path)
    check_writable(target)
    with tempfile.TemporaryDirectory(prefix=".npsolver-", dir=target.resolve().parent) as folder:
        temporary = Path(folder, target.name)
        yield temporary
        written = [*(file for file in Path(folder).iterdir() if file != temporary), temporary]
        for file in written:
            check_writable(target.with_name(file.name))
            with file.open("rb") as stream:
                os.fsync(stream.fileno())
        for file in written:
            # Resolving writes through a symbolic link instead of replacing it.
            destination = target.with_name(file.name).resolve()
            if destination.exists():
                shutil.copymode(destination, file)
            shutil.move(file, destination)


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise an OSError that says why ``path`` cannot be written, if so. Changes no file."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {target.parent}")
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    if target.exists() and not target.is_file():
        raise OSError(f"cannot write {path}: it is not a regular file")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"cannot write {path}: it is read-only")
    try:
        tempfile.TemporaryDirectory(prefix=".npsolver-", dir=target.parent).cleanup()
    except OSError as error:
        raise OSError(f"cannot write {path}: its folder refuses ({error.strerror})") from error
