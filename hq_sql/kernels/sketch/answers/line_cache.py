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
    prefetch,
    single,
    view,
)
from hq_sql.kernels.machine.language import Bytes, Doubles, Floats, Int32s, Ints, Struct, inline, kernel
from hq_sql.kernels.machine.search import last_at_most
from hq_sql.kernels.sketch.answers.recent import same_bytes
from hq_sql.kernels.sketch.core.records import STORED_BYTES, Line, Stored

SLOTS = 1 << 16  # Of the index by checksum, which is kept at most half full.
DRAWS = 3
# A lookup mostly waits for memory. So every STRIDE-th x is also kept beside the head, and the head's first
# FETCHED bytes are asked for at once. A second such fetch then brings the points that are needed.
STRIDE, FETCHED = 16, 1408
FIRST_ROOM, MOST_ROOM, ROOM_FOR_A_HIT = 8_000_000, 94_000_000, 8192  # In bytes.
# The cache is replaced when so many lines have found no room, less FORGIVEN for each hit.
MOST_REFUSALS, FORGIVEN = 4096, 16


class CachedLine(Struct):
    """The head of a sketch's bytes, of an index of its line, and of that line's x and ranks."""

    size: int
    checksum: int
    points: int
    is_steps: bool  # Its line is pairs of points, one above the other, of which only the upper is kept.
    is_narrow: bool  # The ranks of those steps are float32, which holds them exactly.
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
def _index_of(cached: CachedLine) -> Doubles:
    return view(address(cached) + HEAD_BYTES + (cached.size + 7 & -8), Doubles)


@inline
def _strides(points: int) -> int:
    return (points + STRIDE - 1) // STRIDE


@inline
def _x_of(cached: CachedLine) -> Doubles:
    return _index_of(cached) + _strides(cached.points)


@inline
def _rank(cached: CachedLine, ranks: Doubles, i: int) -> float:
    return 1.0 * view(address(ranks), Floats)[i] if cached.is_narrow else ranks[i]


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
def _fetch_head(cached: int) -> None:
    for line in range(FETCHED // 64):
        prefetch(view(cached + 64 * line, Doubles))


@kernel
def expect_line(data: Bytes, size: int, user: CacheUser) -> None:
    """Start to fetch the line of a sketch that will be looked up soon. Its bytes need not be sound."""
    cached = (
        view(user.cache, LineCache).slots[_checksum(data, size) & SLOTS - 1]
        if user.cache and size >= 8
        else 0
    )
    if cached:
        _fetch_head(cached)


@inline
def _find(cache: LineCache, data: Bytes, size: int) -> int:
    checksum = slot = _checksum(data, size)
    while True:
        cached = view(cache.slots[slot & SLOTS - 1], CachedLine)
        if address(cached) == 0:
            return 0
        _fetch_head(address(cached))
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
def _fits_float32(line: Line) -> bool:
    rank, fits = line.rank, True
    for i in range(line.size):
        fits &= single(rank[i]) == rank[i]
    return fits


@kernel
def _pack(data: Bytes, stored: Stored, line: Line, cached: CachedLine) -> None:
    """Fill in a cached line whose size, points and kind are set."""
    points, index, x, step = cached.points, _index_of(cached), _x_of(cached), 1 + cached.is_steps
    cached.checksum = _checksum(data, cached.size)
    copy(cached.stored, stored, STORED_BYTES)
    copy(view(address(cached) + HEAD_BYTES, Bytes), data, cached.size)
    for i in range(points):
        x[i] = line.x[step * i + step - 1]
        if cached.is_narrow:
            view(address(x + points), Floats)[i] = single(line.rank[step * i + step - 1])
        else:
            x[points + i] = line.rank[step * i + step - 1]
    for i in range(_strides(points)):
        index[i] = x[STRIDE * i]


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
    is_steps = stored.exact or stored.gridded
    points, is_narrow = line.size // 2 if is_steps else line.size, is_steps and _fits_float32(line)
    needed = HEAD_BYTES + (size + 7 & -8) + 8 * _strides(points) + (12 if is_narrow else 16) * points
    _acquire()
    has_room, user.hits = _make_room(cache, needed, user.hits), 0
    _release()
    cached = view(malloc(needed) if has_room else 0, CachedLine)
    if address(cached):
        cached.size, cached.points, cached.is_steps, cached.is_narrow = size, points, is_steps, is_narrow
        _pack(data, stored, line, cached)
        _acquire()
        slot = checksum
        while cache.slots[slot & SLOTS - 1]:
            slot += 1
        atomic_swap(cache.slots + (slot & SLOTS - 1), address(cached))
        _release()


@inline
def _last_point_up_to(cached: CachedLine, value: float) -> int:
    x, points = _x_of(cached), cached.points
    first = STRIDE * last_at_most(_index_of(cached), _strides(points), value)
    ranks = x + (points + (first // 2 if cached.is_narrow else first))
    for line in range(3):
        prefetch(x + (first + 8 * line))
        prefetch(ranks + 8 * line)
    return first + last_at_most(x + first, lesser(STRIDE, points - first), value)


@kernel
def unpack_line(cached: CachedLine, near: float, out: Line, scratch: Line) -> None:
    """Point `out` at the two points of a cached line that lie around `near`, or at all of them for NaN."""
    x, ranks, points = _x_of(cached), _x_of(cached) + cached.points, cached.points
    first = 0 if math.isnan(near) else _last_point_up_to(cached, near)
    stop = points if math.isnan(near) else lesser(first + 2, points)
    if not cached.is_steps:
        out.x, out.rank, out.size = x + first, ranks + first, stop - first
        return
    out.x, out.rank, out.size = scratch.x, scratch.rank, 2 * (stop - first)
    for i in range(first, stop):
        at = 2 * (i - first)
        out.x[at], out.x[at + 1] = x[i], x[i]
        out.rank[at], out.rank[at + 1] = _rank(cached, ranks, i - 1) if i else 0.0, _rank(cached, ranks, i)
