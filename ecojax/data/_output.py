"""Atomic writing of files. Every file that ecojax writes goes through `write_bytes`."""

import os
import secrets
import stat
import zlib
from contextlib import suppress
from pathlib import Path


class FileError(OSError, ValueError):
    """A file cannot be read or written."""


class MissingFileError(FileError, FileNotFoundError):
    """A file or its folder does not exist."""


def as_path(path: object) -> Path:
    """A user's `path` argument, with any ~ expanded."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"`path` must be the name of a file, such as 'fit.nc', not {path!r}.")
    return Path(os.path.expanduser(os.fsdecode(path)))


def destination(path: str | os.PathLike[str]) -> Path:
    """Check that a file can be written at `path`, before the work that the file will hold."""
    file = as_path(path)
    real, start = Path(os.path.realpath(file)), f"Cannot save to {file}"
    if os.fsdecode(path).endswith(("/", os.sep)) or (os.path.exists(file) and not file.is_file()):
        raise FileError(f"{start}: it is a folder or a device. Give a file's name.")
    if not os.path.isdir(real.parent):
        folder = real.parent if file.is_symlink() else file.parent
        raise MissingFileError(f"{start}: the folder {folder} does not exist. Create it first.")
    # A rename would replace a file that is protected against writing, so ask first.
    for place, what in ((real.parent, "its folder"), (real, "the file")):
        if os.path.exists(place) and not os.access(place, os.W_OK):
            raise FileError(f"{start}: permission denied, as {what} is read-only. Choose another.")
    return file


def write_bytes(path: Path, content: bytes | memoryview) -> None:
    """Write a temporary file beside the path, flush it to disk, and rename it into place.

    Whatever fails, the path holds either its old file or the whole new one. A symbolic link stays,
    and the file that it leads to is replaced.
    """
    try:
        _replace(Path(os.path.realpath(path)), content)
    except OSError as error:
        raise FileError(f"Cannot save to {path}: {error.strerror or error}.") from error


def remove_leftovers(path: Path) -> None:
    """Delete the temporary files of writes to this path whose process was killed."""
    real = Path(os.path.realpath(path))
    for leftover in real.parent.glob(f"{_prefix(real)}*.tmp"):
        with suppress(OSError):
            leftover.unlink()


def _prefix(path: Path) -> str:
    """How the names of a path's temporary files start, so that they can be found again."""
    return f".ecojax-{zlib.crc32(os.fsencode(path.name)):08x}-"


def _replace(path: Path, content: bytes | memoryview) -> None:
    """Write and rename the temporary file, and remove it if either fails."""
    temporary = path.with_name(f"{_prefix(path)}{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as stream:
            _copy_permissions(path, temporary)
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(temporary, path)
    finally:
        with suppress(OSError):
            temporary.unlink()


def _copy_permissions(old: Path, new: Path) -> None:
    """Keep the group, the owner and the mode, as far as the user and the file system allow."""
    try:
        status = old.stat()
    except OSError:  # A new file has none to keep.
        return
    if hasattr(os, "chown"):
        for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
            with suppress(OSError):
                os.chown(new, owner, group)
    with suppress(OSError):
        os.chmod(new, stat.S_IMODE(status.st_mode))
