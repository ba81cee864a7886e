"""Small pieces of memory, cut one after another from slabs. Any thread may free a piece.

With millions of pieces, `malloc` and `free` take longer than the work on them. A slab is freed with its last
piece, so this suits pieces that end at about the same time.
"""

from hq_sql.kernels.machine.instructions import atomic_add, free, malloc, view
from hq_sql.kernels.machine.language import Ints, Struct, inline, kernel

SLAB_BYTES = 32_768
LARGEST_PIECE = 1024  # Larger ones come from `malloc`, so that little of a slab is left over.
HEAD_BYTES = 64  # A slab's count of pieces has a cache line to itself.


class Cutter(Struct):
    """One thread's current slab. All zeros is a cutter without one."""

    slab: int
    left: int  # Its bytes not yet cut.
    spare: int  # The slab's count starts too high, so that cutting needs no atomics. This is the excess.


@inline
def _count_down(slab: int, pieces: int) -> None:
    if atomic_add(view(slab, Ints), -pieces) == pieces:
        free(slab)


@kernel
def close_cutter(cutter: Cutter) -> None:
    if cutter.slab:
        _count_down(cutter.slab, cutter.spare)
    cutter.slab = cutter.left = 0


@kernel
def _next_slab(cutter: Cutter) -> bool:
    close_cutter(cutter)
    cutter.slab = malloc(SLAB_BYTES)
    if cutter.slab:
        view(cutter.slab, Ints)[0] = cutter.spare = SLAB_BYTES
        cutter.left = SLAB_BYTES - HEAD_BYTES
    return cutter.slab != 0


@inline
def cut_piece(cutter: Cutter, size: int) -> int:
    """The address of `size` bytes, a multiple of 8, or 0 without memory. The word before names its slab."""
    size += 8
    if size > LARGEST_PIECE:
        start, slab = malloc(size), 0
    elif size <= cutter.left or _next_slab(cutter):
        start, slab = cutter.slab + SLAB_BYTES - cutter.left, cutter.slab
        cutter.left, cutter.spare = cutter.left - size, cutter.spare - 1
    else:
        return 0
    if start:
        view(start, Ints)[0] = slab
    return start + 8 if start else 0


@inline
def free_piece(piece: int) -> None:
    slab = view(piece - 8, Ints)[0]
    if slab:
        _count_down(slab, 1)
    else:
        free(piece - 8)
