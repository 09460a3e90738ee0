"""The store: a folder of compiled programs that outlives the process.

An entry is one file, named for its key. It holds a SHA-256 checksum of the key and the content, and then the content.
Entries are executable code, so one is read only if nobody but this user can have written it. Every failure here is
a miss, which costs a compilation and nothing else.
"""

import contextlib
import hashlib
import os
import re
import stat
import sys
import tempfile
import threading
import time
from pathlib import Path

import jax

_DEFAULT_MEGABYTES = 1024.0
_CHECKSUM_BYTES = 32
# A draft as old as this was left by a process that was killed.
_ABANDONED_SECONDS = 3600
# Eviction deletes nothing else, in case the folder is shared with other files.
_OWN_FILE = re.compile(r"[0-9a-f]{64}\.(program|\w+\.draft)")
# Opening an entry neither follows a link nor waits on a pipe.
_READ_FLAGS = os.O_RDONLY | sum(getattr(os, name, 0) for name in ("O_NOFOLLOW", "O_NONBLOCK", "O_BINARY"))

# Held while a draft exists. Whoever ends the process abruptly takes it first.
writing = threading.Lock()


def location() -> Path | None:
    """Where the store is meant to be, or None if it is switched off."""
    if os.environ.get("JAXPRICE_STORE", "").strip().lower() in ("0", "off", "false", "no"):
        return None
    if not jax.config.jax_enable_compilation_cache or not size_limit():  # type: ignore[attr-defined]
        return None
    if chosen := os.environ.get("JAXPRICE_STORE_DIR"):
        return Path(os.path.abspath(os.path.expanduser(chosen)))
    if os.path.isabs(home := os.environ.get("XDG_CACHE_HOME", "")):  # platformdirs does not read it on every system.
        return Path(home, "jaxprice", "programs")
    import platformdirs

    try:
        path = platformdirs.user_cache_path("jaxprice", appauthor=False) / "programs"
    except (OSError, RuntimeError, KeyError):
        return None
    return path if path.is_absolute() else None  # A user without a home gets a path that starts with "~".


def folder() -> Path | None:
    """The store's folder, which is made if need be. None if the store is off, or if its folder cannot be trusted."""
    path = location()
    if path is None:
        return None
    try:
        if not path.is_dir():
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            path.mkdir(mode=0o700, exist_ok=True)
        return path if _is_private(path.stat()) else None
    except OSError:
        return None


def is_writable() -> bool:
    home = folder()
    return home is not None and os.access(home, os.W_OK)


def size_limit() -> int:
    """The most bytes that the store may hold."""
    try:
        return max(int(float(os.environ.get("JAXPRICE_STORE_MB", _DEFAULT_MEGABYTES)) * 2**20), 0)
    except (ValueError, OverflowError):
        return int(_DEFAULT_MEGABYTES * 2**20)


def read(key: str) -> bytes | None:
    """What was written under `key`, if it is there, whole and trustworthy."""
    home = folder()
    if home is None:
        return None
    path = home / f"{key}.program"
    try:
        with open(path, "rb", opener=lambda name, _: os.open(name, _READ_FLAGS)) as stream:
            status = os.fstat(stream.fileno())  # Of the open file, which nobody can swap for another.
            if not stat.S_ISREG(status.st_mode) or not _is_private(status):
                return None
            checksum, content = stream.read(_CHECKSUM_BYTES), stream.read()
    except OSError:
        return None
    if checksum != _checksum(key, content):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # The time of the last use, for eviction.
    return content


def write(key: str, content: bytes) -> None:
    """Keep `content` if there is a place for it. A reader sees all of it or none."""
    home, limit = folder(), size_limit()
    if home is None or len(content) + _CHECKSUM_BYTES > limit:
        return
    with writing, contextlib.suppress(OSError):
        descriptor, draft = tempfile.mkstemp(prefix=f"{key}.", suffix=".draft", dir=home)
        try:
            with open(descriptor, "wb") as stream:
                stream.write(_checksum(key, content))
                stream.write(content)
            os.replace(draft, home / f"{key}.program")
        finally:
            Path(draft).unlink(missing_ok=True)
        _evict(home, limit)


def entries(home: Path) -> list[tuple[Path, os.stat_result]]:
    """The store's files, with the most recently used first."""
    found = []
    for name in filter(_OWN_FILE.fullmatch, os.listdir(home)):
        with contextlib.suppress(OSError):  # Another process may have just evicted it.
            found.append((home / name, (home / name).lstat()))
    return sorted(found, key=lambda entry: -entry[1].st_mtime_ns)


def _evict(home: Path, limit: int) -> None:
    total = 0
    for path, status in entries(home):
        if path.suffix == ".draft":
            unwanted = time.time() - status.st_mtime > _ABANDONED_SECONDS
        else:
            total += status.st_size
            unwanted = total > limit
        if unwanted:
            with contextlib.suppress(OSError):
                path.unlink()


def _checksum(key: str, content: bytes) -> bytes:
    """It covers the key too, so that an entry under another's name is not taken for it."""
    digest = hashlib.sha256(key.encode())
    digest.update(content)
    return digest.digest()


def _is_private(status: os.stat_result) -> bool:
    if sys.platform == "win32":  # There the access list of the user's profile keeps others out.
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
