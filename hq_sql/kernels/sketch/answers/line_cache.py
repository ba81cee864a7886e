"""The CDFs of the sketches that are asked again and again, as in a join. All threads share them.

Drawing a sketch costs as much as dozens of answers from its line. A line is kept when its sketch is drawn
for the third time. The cache starts small, and grows only as far as it is read. It is only ever added to, so
reading takes no lock. When it is full and seldom read, an empty one takes its place, and its last user
frees it.
"""

import math
from typing import Annotated

from hq_sql.kernels.machine.instructions import (
    address,
    atomic_add,
    atomic_swap,
    calloc,
    copy,
    free,
    global_words,
    greater,
    lesser,
    load_word,
    malloc,
    view,
)
from hq_sql.kernels.machine.language import Bytes, Doubles, Int32s, Ints, Struct, inline, kernel
from hq_sql.kernels.machine.search import last_at_most
from hq_sql.kernels.sketch.answers.recent import same_bytes
from hq_sql.kernels.sketch.core.records import STORED_BYTES, Line, Stored

SLOTS = 1 << 16  # Of the index by checksum, which is kept at most half full.
DRAWS = 3
FIRST_ROOM, MOST_ROOM, ROOM_FOR_A_HIT = 8_000_000, 88_000_000, 8192  # In bytes.
# The cache is replaced when so many lines have found no room, less FORGIVEN for each hit.
MOST_REFUSALS, FORGIVEN = 4096, 16


class CachedLine(Struct):
    """The head of a sketch's bytes, and then of its line's x and ranks."""

    size: int
    checksum: int
    points: int
    is_steps: bool  # Its line is pairs of points, one above the other, of which only the upper is kept.
    stored: Stored  # Only its figures.


class LineCache(Struct):
    users: Annotated[Ints, 1]  # One for each thread that may read it, and one while it is the current cache.
    lines: int
    used: int
    room: int
    refusals: int
    slots: Annotated[Ints, SLOTS]
    draws: Annotated[Int32s, SLOTS]  # Some bits of a checksum, then how often it was drawn.


class CacheUser(Struct):
    """One thread's hold on a cache."""

    cache: int
    hits: int  # Not yet told to the cache.


HEAD_BYTES, CACHE_BYTES = CachedLine.nbytes, LineCache.nbytes
_current, _lock = global_words("hq_line_cache"), global_words("hq_line_cache_lock")


@inline
def _acquire() -> None:
    while atomic_swap(view(_lock(), Ints), 1):
        pass


@inline
def _release() -> None:
    atomic_swap(view(_lock(), Ints), 0)


@inline
def _checksum(data: Bytes, size: int) -> int:
    return load_word(data + (size - 8)) >> 32 & 0xFFFFFFFF


@inline
def _x_of(cached: CachedLine) -> Doubles:
    return view(address(cached) + HEAD_BYTES + (cached.size + 7 & -8), Doubles)


@kernel
def _leave(cache: LineCache) -> None:
    if address(cache) and atomic_add(cache.users, -1) == 1:
        for slot in range(SLOTS):
            free(cache.slots[slot])
        free(address(cache))


@kernel
def leave_cache(user: CacheUser) -> None:
    """End a thread's hold. The lines that it found are then no longer safe to read."""
    _leave(view(user.cache, LineCache))
    user.cache = 0


@kernel
def _join_current(user: CacheUser) -> None:
    """Take hold of the current cache, and make one if there is none. Without memory, `cache` stays zero."""
    current = view(_current(), Ints)
    leave_cache(user)
    _acquire()
    if current[0] == 0:
        fresh = view(calloc(CACHE_BYTES, 1), LineCache)
        if address(fresh):
            fresh.users[0], fresh.room, current[0] = 1, FIRST_ROOM, address(fresh)
    user.cache = current[0]
    if user.cache:
        atomic_add(view(user.cache, LineCache).users, 1)
    _release()


@inline
def _find(cache: LineCache, data: Bytes, size: int) -> int:
    checksum = slot = _checksum(data, size)
    while True:
        cached = view(cache.slots[slot & SLOTS - 1], CachedLine)
        if address(cached) == 0:
            return 0
        is_alike = cached.checksum == checksum and cached.size == size
        if is_alike and same_bytes(data, view(address(cached) + HEAD_BYTES, Bytes), size):
            return address(cached)
        slot += 1


@kernel
def find_line(data: Bytes, size: int, user: CacheUser) -> int:
    """The address of a sketch's `CachedLine`, or zero. It ends the use of the line found before."""
    if user.cache == 0 or user.cache != view(_current(), Ints)[0]:
        _join_current(user)
    found = _find(view(user.cache, LineCache), data, size) if user.cache else 0
    user.hits += found != 0
    return found


@kernel
def _pack(data: Bytes, size: int, stored: Stored, line: Line, points: int, cached: CachedLine) -> None:
    cached.size, cached.checksum, cached.points = size, _checksum(data, size), points
    cached.is_steps, x, step = points < line.size, _x_of(cached), line.size // points
    copy(cached.stored, stored, STORED_BYTES)
    copy(view(address(cached) + HEAD_BYTES, Bytes), data, size)
    for i in range(points):
        x[i], x[points + i] = line.x[step * i + step - 1], line.rank[step * i + step - 1]


@kernel
def _make_room(cache: LineCache, needed: int, hits: int) -> bool:
    """Under the lock, count a thread's hits and claim some bytes. A stale cache stops being current."""
    cache.room = lesser(cache.room + ROOM_FOR_A_HIT * lesser(hits, MOST_ROOM), MOST_ROOM)
    has_room = cache.used + needed <= cache.room and 2 * cache.lines < SLOTS
    cache.refusals = greater(cache.refusals - FORGIVEN * hits, 0) + (not has_room)
    cache.used, cache.lines = cache.used + needed * has_room, cache.lines + has_room
    if cache.refusals > MOST_REFUSALS and view(_current(), Ints)[0] == address(cache):
        view(_current(), Ints)[0] = 0
        atomic_add(cache.users, -1)  # The caller is still a user.
    return has_room


@kernel
def offer_line(data: Bytes, size: int, stored: Stored, line: Line, user: CacheUser) -> None:
    """Note that a sketch had to be drawn, and keep its line if that has happened often enough."""
    cache, checksum = view(user.cache, LineCache), _checksum(data, size)
    if address(cache) == 0 or line.size == 0:
        return
    # Threads may overwrite each other's counts, which only delays a line.
    draws, tag = cache.draws + (checksum & SLOTS - 1), checksum >> 16 << 8
    count = 1 + (draws[0] & 255 if draws[0] & -256 == tag else 0)
    draws[0] = tag | lesser(count, DRAWS)
    if count < DRAWS:
        return
    points = line.size // 2 if stored.exact or stored.gridded else line.size
    needed = HEAD_BYTES + (size + 7 & -8) + 16 * points
    _acquire()
    has_room, user.hits = _make_room(cache, needed, user.hits), 0
    _release()
    cached = malloc(needed) if has_room else 0
    if cached:
        _pack(data, size, stored, line, points, view(cached, CachedLine))
        _acquire()
        slot = checksum
        while cache.slots[slot & SLOTS - 1]:
            slot += 1
        atomic_swap(cache.slots + (slot & SLOTS - 1), cached)
        _release()


@kernel
def unpack_line(cached: CachedLine, near: float, out: Line, scratch: Line) -> None:
    """Point `out` at a cached line. Steps are drawn in `scratch`: those around `near`, or all for NaN."""
    x, ranks, points = _x_of(cached), _x_of(cached) + cached.points, cached.points
    if not cached.is_steps:
        out.x, out.rank, out.size = x, ranks, points
        return
    first = 0 if math.isnan(near) else last_at_most(x, points, near)
    stop = points if math.isnan(near) else lesser(first + 2, points)
    out.x, out.rank, out.size = scratch.x, scratch.rank, 2 * (stop - first)
    for i in range(first, stop):
        at = 2 * (i - first)
        out.x[at], out.x[at + 1] = x[i], x[i]
        out.rank[at], out.rank[at + 1] = ranks[i - 1] if i else 0.0, ranks[i]
