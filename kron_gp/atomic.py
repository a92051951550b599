"""Replacing a file or a folder whole or not at all, and knowing it again afterwards."""

import contextlib
import os
import shutil
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

from . import interrupts

_TICK, _TICKS = 100, 10**6  # nanoseconds, the finest that Windows keeps; and as many as make a tenth of a second


def _members(path: Path) -> list[Path]:
    return [member for member in path.rglob("*") if not member.is_dir()] if path.is_dir() else [path]


def _sealed(nanoseconds: int, size: int) -> int:
    """A modification time in the same tenth of a second, whose last digits are a checksum of the rest and the size.

    CSV has no place for a mark, and a mark inside a file would outlive the user's edits. This one does not.
    """
    tenths = nanoseconds // (_TICK * _TICKS)
    return (tenths * _TICKS + 1 + zlib.crc32(f"{tenths} {size}".encode()) % (_TICKS - 1)) * _TICK


def is_untouched(path: str | os.PathLike[str]) -> bool:
    """Whether all that `path` holds is as `replacing` left it, so that nobody's own work would be lost with it."""
    states = (member.lstat() for member in _members(Path(os.path.realpath(path))))
    return all(state.st_mtime_ns == _sealed(state.st_mtime_ns, state.st_size) for state in states)


def check_replaceable(path: str | os.PathLike[str], folder: bool = False) -> Path:
    """Refuse a path that cannot or must not be written, and return it with its links followed.

    path: where a file is to go.
    folder: whether what goes there is a folder.
    """
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"{path} cannot be written: the folder {target.parent} does not exist.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"{path} cannot be written: its folder is read-only.")
    if target.exists():
        if not (target.is_dir() if folder else target.is_file()):
            raise OSError(f"{path} cannot be written: it exists, and is not a {'folder' if folder else 'plain file'}.")
        for member in {target, *_members(target)}:
            if not (member.lstat().st_mode & 0o222 and os.access(member, os.W_OK)):  # `access` lets root write anything
                raise PermissionError(f"{path} is write-protected, so it is not replaced.")
    return target


def _finish(new: Path, old: Path) -> None:
    """Put `new` on the disk, sealed, and with the owner and the mode of `old`."""
    for member in _members(new):
        with member.open("rb+") as written:
            os.fsync(written.fileno())
        state = member.stat()
        os.utime(member, ns=(state.st_atime_ns, _sealed(state.st_mtime_ns - _TICK * _TICKS, state.st_size)))
    if old.exists():
        for owner in ((-1, old.stat().st_gid), (old.stat().st_uid, -1)):  # as far as this user may give it away
            with contextlib.suppress(OSError, AttributeError):
                os.chown(new, *owner)
        shutil.copymode(old, new)


def _move_all(moves: Sequence[tuple[Path, Path]]) -> None:
    for done, (source, target) in enumerate(moves):
        try:
            source.replace(target)
        except OSError:
            for origin, moved in reversed(moves[:done]):
                moved.replace(origin)
            raise


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str], sidecars: Sequence[str] = (), folder: bool = False) -> Iterator[Path]:
    """A private, temporary path, which replaces `path` only if the block finishes.

    path: what to replace. If it is a symbolic link, its target is replaced.
    sidecars: endings that, added to the name, give files which describe it. The old ones go with the old file.
    folder: whether the block writes a folder.
    """
    target = check_replaceable(path, folder)
    with interrupts.unwinding(), contextlib.ExitStack() as cleanup:
        with interrupts.held():
            staging = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix=".kron_gp-", dir=target.parent)))
        new = staging / f"new{Path(path).suffix}"
        yield new
        names = {target, Path(path).absolute().parent.resolve() / Path(path).name}  # readers look beside either
        places = [(Path(f"{new}{end}"), Path(f"{name}{end}")) for end in sidecars for name in names]
        old = [place for _, place in places if place.exists()] + [target] * target.is_dir()
        moves = [(place, staging / f"old{number}") for number, place in enumerate(old)]
        for number, (written, place) in enumerate(places):
            if written.exists():
                moves.append((shutil.copyfile(written, staging / f"sidecar{number}"), place))
                _finish(moves[-1][0], target)
        _finish(new, target)
        with interrupts.held():
            _move_all([*moves, (new, target)])
            cleanup.close()
