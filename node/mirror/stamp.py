"""Knowing, without reading a file, that its content is still what was hashed.

A stamp only ever spares a hash; it never says that something has changed. It includes the inode
and the status-change time, which every write moves and no program can set. That time advances in
ticks, though, so a stamp counts only once the file system's clock has left its tick behind.
"""

import os
import time
from typing import Final, NamedTuple

_LONGEST_TICK_SECONDS: Final = 0.02
_COARSEST_TICK_NS: Final = 3 * 10**9


class Stamp(NamedTuple):
    device: int = 0
    inode: int = 0
    size: int = 0
    modified: int = 0
    changed: int = 0


ABSENT: Final = Stamp()


def stamp_of(file: str | int) -> Stamp:
    try:
        stat = os.stat(file)
    except FileNotFoundError:
        return ABSENT
    # On Windows `st_ctime` is the time of creation for a path, but not always for a descriptor.
    changed = stat.st_mtime_ns if os.name == "nt" else stat.st_ctime_ns
    return Stamp(stat.st_dev, stat.st_ino, stat.st_size, stat.st_mtime_ns, changed)


def settles(stamp: Stamp, probe: str | None) -> bool:
    """Wait until no write can leave `stamp` as it is. `False` if the clock is too coarse for that.

    `probe` is a file of ours on the same file system, whose clock may not be this machine's.
    Without one that can be touched, only a stamp older than any file system's tick counts.
    """
    deadline = time.monotonic() + _LONGEST_TICK_SECONDS
    while probe:
        is_last = time.monotonic() > deadline
        try:
            os.utime(probe)
            now = os.stat(probe).st_mtime_ns
        except OSError:
            break
        if now > stamp.changed:
            return True
        if is_last:
            return False
        time.sleep(0.0005)
    return time.time_ns() > stamp.changed + _COARSEST_TICK_NS
