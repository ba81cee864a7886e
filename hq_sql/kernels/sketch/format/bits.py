"""Numbers in and out of a cursor that counts bits, lowest first, as docs/format.md codes them.

Reading never leaves the sketch. Past its end it gives nonsense, and `at` then exceeds `end`.
"""

import math

from hq_sql.kernels.machine.instructions import (
    bit_length,
    greater,
    lesser,
    load_word,
    pick,
    shift_down,
    store_word,
    trailing_zeros,
    wrapping_add,
    wrapping_sub,
)
from hq_sql.kernels.machine.language import Ints, inline, kernel
from hq_sql.kernels.sketch.core.records import Cursor
from hq_sql.kernels.sketch.format.wire import key_of, value_of

UNARY = 8  # A number that is longer than usual by this many bits or more spells its length out.


@inline
def put_bits(cursor: Cursor, word: int, size: int) -> None:
    """Write a word that has no more than `size` bits, at most 56."""
    at = cursor.at
    place = cursor.data + (at >> 3)
    store_word(place, place[0] & (1 << (at & 7)) - 1 | word << (at & 7))
    cursor.at = at + size


@inline
def _peek(cursor: Cursor) -> int:
    """At least the next 56 bits, or all that are left. A header lies before them and a checksum after."""
    first = lesser(cursor.at >> 3, (cursor.end >> 3) - 4)
    return shift_down(load_word(cursor.data + first), cursor.at - 8 * first & 63)


@inline
def get_bits(cursor: Cursor, size: int) -> int:
    word = _peek(cursor) & (1 << size) - 1
    cursor.at += size
    return word


@kernel
def put_long(cursor: Cursor, word: int, size: int) -> None:
    """Write the low `size` bits of a word, up to all 64."""
    low = lesser(size, 32)
    put_bits(cursor, word & (1 << low) - 1, low)
    put_bits(cursor, shift_down(word, 32) & (1 << size - low) - 1, size - low)


@kernel
def get_long(cursor: Cursor, size: int) -> int:
    low = get_bits(cursor, lesser(size, 32))
    return low | get_bits(cursor, greater(size - 32, 0)) << 32


@inline
def excess_bits(extra: int) -> int:
    """What a number costs beyond its usual length, when it is `extra` bits longer."""
    return pick(extra < UNARY, greater(2 * extra, 1), UNARY + 5 + extra)


@inline
def number_bits(number: int, usual: int) -> int:
    return usual + excess_bits(bit_length(number) - usual)


@inline
def put_number(cursor: Cursor, number: int, usual: int) -> None:
    """Write an unsigned number: how much longer it is than `usual` bits, then all but its leading one."""
    extra = greater(bit_length(number) - usual, 0)
    size = usual + greater(extra - 1, 0)
    if extra < UNARY and size <= 48:
        put_bits(cursor, (2 * (number & (1 << size) - 1) + 1) << extra, extra + 1 + size)
        return
    if extra < UNARY:
        put_bits(cursor, 1 << extra, extra + 1)
    else:
        put_bits(cursor, extra - UNARY << UNARY, UNARY + 6)
    put_long(cursor, number, size)


@inline
def get_number(cursor: Cursor, usual: int) -> int:
    word = _peek(cursor)
    extra = trailing_zeros(word | 1 << UNARY)
    if extra < UNARY and usual <= 42:
        size = usual + greater(extra - 1, 0)
        cursor.at += extra + 1 + size
        return word >> extra + 1 & (1 << size) - 1 | int(extra > 0) << size
    cursor.at += extra + 1 if extra < UNARY else UNARY + 6
    extra += word >> UNARY & 63 if extra == UNARY else 0
    size = usual + greater(extra - 1, 0)
    cursor.failed |= size > 63
    return get_long(cursor, size & 63) | int(extra > 0) << (size & 63)


@kernel
def put_numbers(cursor: Cursor, numbers: Ints, count: int, usual: int) -> None:
    """`put_number` for many, with the unfinished byte in a register."""
    data, at = cursor.data, cursor.at
    word = data[at >> 3] & (1 << (at & 7)) - 1
    for i in range(count):
        number = numbers[i]
        extra = greater(bit_length(number) - usual, 0)
        size = usual + greater(extra - 1, 0)
        if extra < UNARY and size <= 48:
            word |= (2 * (number & (1 << size) - 1) + 1) << extra + (at & 7)
            store_word(data + (at >> 3), word)
            word, at = shift_down(word, (at & 7) + extra + 1 + size & 56), at + extra + 1 + size
        else:
            cursor.at = at
            put_count(cursor, number, usual)
            at = cursor.at
            word = data[at >> 3] & (1 << (at & 7)) - 1
    cursor.at = at


@kernel
def get_numbers(cursor: Cursor, numbers: Ints, count: int, usual: int) -> None:
    """`get_number` for many, several from each word that is loaded."""
    done, at, reach = 0, cursor.at, 56 - 2 * (UNARY - 1) - usual
    while done < count:
        cursor.at, used = at, 0
        word = _peek(cursor)
        while used <= reach and done < count and word & (1 << UNARY) - 1:
            extra = trailing_zeros(word)
            size, length = usual + greater(extra - 1, 0), usual + greater(2 * extra, 1)
            numbers[done] = word >> extra + 1 & (1 << size) - 1 | int(extra > 0) << size
            word, used, done = shift_down(word, length), used + length, done + 1
        at += used
        if used == 0:
            numbers[done] = get_number(cursor, usual)
            at, done = cursor.at, done + 1
    cursor.at = at


@kernel
def put_count(cursor: Cursor, number: int, usual: int) -> None:
    """`put_number`, where a call costs nothing that matters."""
    put_number(cursor, number, usual)


@kernel
def get_count(cursor: Cursor, usual: int, most: int) -> int:
    """Read a number, which must not exceed `most`."""
    number = get_number(cursor, usual)
    cursor.failed |= not 0 <= number <= most
    return number if 0 <= number <= most else 0


@kernel
def put_signed(cursor: Cursor, number: int) -> None:
    put_count(cursor, 2 * number if number >= 0 else -2 * number - 1, 0)


@kernel
def get_signed(cursor: Cursor) -> int:
    folded = get_count(cursor, 0, 1 << 60)
    return folded >> 1 ^ -(folded & 1)


@inline
def put_change(cursor: Cursor, change: int) -> None:
    """Write an integer from -128 to 128 that is usually zero or close to it. This takes no branch."""
    number = greater(abs(change) - 1, 0)
    extra = bit_length(number)
    size = greater(extra - 1, 0)
    word = 1 + 2 * (change < 0) | 2 * (number & (1 << size) - 1) + 1 << extra + 2
    put_bits(cursor, pick(change != 0, word, 0), pick(change != 0, 3 + extra + size, 1))


@inline
def get_change(cursor: Cursor) -> int:
    word = _peek(cursor)
    extra = trailing_zeros(word >> 2 | 1 << UNARY)
    size = greater(extra - 1, 0)
    number = word >> extra + 3 & (1 << size) - 1 | int(extra > 0) << size
    cursor.at += pick(word & 1 != 0, 3 + extra + size, 1)
    return pick(word & 1 != 0, (1 - (word & 2)) * (number + 1), 0)


@kernel
def put_exact(cursor: Cursor, value: float, before: float) -> None:
    """Write a double as a step up from an earlier one. A round number takes two or three bytes."""
    shift = lesser(trailing_zeros(key_of(value)), 52)
    step = wrapping_sub(key_of(value) >> shift, key_of(before) >> shift)
    put_bits(cursor, shift | bit_length(step) << 6, 13)
    put_long(cursor, step, greater(bit_length(step) - 1, 0))


@kernel
def get_exact(cursor: Cursor, before: float) -> float:
    """The value must be finite and no lower than `before`."""
    shift, length = get_bits(cursor, 6), get_bits(cursor, 7)
    size = greater(length - 1, 0) & 63
    step = get_long(cursor, size) | int(length > 0) << size
    value = value_of(wrapping_add(key_of(before) >> shift, step) << shift)
    cursor.failed |= not (length <= 64 and before <= value < math.inf)
    return value


@kernel
def put_rise(cursor: Cursor, key: int, before: int, shift: int, usual: int) -> int:
    """Write one of a series of rising, rounded integers, and return the shift to pass with the next."""
    zeros, wanted = lesser(trailing_zeros(key), 62), bit_length(wrapping_sub(key, before)) - usual
    changed = lesser(zeros, greater(wanted, shift) if wanted > shift + 2 else shift)
    put_signed(cursor, changed - shift)
    put_count(cursor, wrapping_sub(key >> changed, before >> changed), usual)
    return changed


@kernel
def get_shift(cursor: Cursor, shift: int) -> int:
    """The first half of what `put_rise` wrote."""
    shift += get_signed(cursor)
    cursor.failed |= not 0 <= shift <= 62
    return shift & 63


@kernel
def get_rise(cursor: Cursor, before: int, shift: int, usual: int) -> int:
    """The second half."""
    key = wrapping_add(before >> shift, get_number(cursor, usual)) << shift
    cursor.failed |= key < before
    return key
