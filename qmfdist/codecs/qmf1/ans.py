"""The entropy coder: numbers in, bits out, by table-driven ANS with an Exp-Golomb escape.

The last symbol of a table that has a frequency is its escape, so every table codes every number.
"""

import numpy as np

from qmfdist.codecs.jit import lean_kernel, part
from qmfdist.codecs.qmf1.layout import STATE_BITS, STATES, SYMBOLS, TABLES, Array, Record
from qmfdist.codecs.simd import bit_length, load, lowest_bit, rarely, wide, word

MAX_TOKEN_BYTES = 6
PADDING = 64 * MAX_TOKEN_BYTES + 16
"""The reader needs this many bytes after the last one; see `within`."""
_ESCAPE = 128
_MAX_PREFIX = 15

WRITER = np.dtype(
    [
        ("escapes", "i4", (TABLES,)),
        ("frequencies", "i2", (TABLES, SYMBOLS)),
        ("starts", "i2", (TABLES, SYMBOLS)),
        ("states", "i2", (TABLES, STATES)),
    ]
)


def _escapes(frequencies: Array) -> Array:
    return np.asarray(np.count_nonzero(frequencies, axis=1) - 1)


def _deal(frequencies: Array) -> tuple[Array, Array, Array]:
    """Each table's (symbol, count) pairs in the order of symbols, and the pair that each state holds."""
    flat = frequencies.ravel().astype(np.int64)
    symbols = np.repeat(np.arange(flat.size) % SYMBOLS, flat).reshape(-1, STATES)
    sizes = np.repeat(flat, flat).reshape(-1, STATES)
    turns = (np.arange(symbols.size) - np.repeat(np.cumsum(flat) - flat, flat)).reshape(-1, STATES)
    places = (((2 * turns + 1) << 15) // sizes).astype(np.uint16)
    return symbols, sizes + turns, np.argsort(places, axis=1, kind="stable")


def reader_slots(frequencies: Array) -> Array:
    """For each table and state: the bits to read, the number and its escape flag, its root, the next base."""
    symbols, counts, order = _deal(frequencies)
    width = STATE_BITS + 1 - np.frexp(counts)[1]
    flagged = symbols + _ESCAPE * (symbols == _escapes(frequencies)[:, None])
    fields = np.dstack([width, flagged, np.sqrt(256 * symbols).astype(int), (counts << width) - STATES])
    return np.take_along_axis(fields, order[..., None], 1).reshape(-1, 4)


def writer_tables(frequencies: Array) -> Array:
    tables = np.zeros(1, WRITER)
    tables["escapes"] = _escapes(frequencies)
    tables["frequencies"] = frequencies
    tables["starts"] = np.cumsum(frequencies, axis=1) - frequencies
    np.put_along_axis(tables["states"][0], _deal(frequencies)[2], np.arange(STATES), 1)
    return tables


def code_lengths(frequencies: Array, count: int) -> Array:
    """The bits that each table spends on each number below `count`."""
    numbers, escapes = np.arange(count), _escapes(frequencies)[:, None]
    order = np.maximum(np.frexp(escapes)[1] - 2, 0)
    tail = 2 * np.frexp(np.maximum(numbers - escapes, 0) + (1 << order))[1] - 1 - order
    shares = np.take_along_axis(frequencies, np.minimum(numbers, escapes), 1) / STATES
    return np.asarray(np.where(numbers >= escapes, tail, 0) - np.log2(shares))


@part
def _escape_order(escape: int) -> int:
    return max(int(bit_length(escape)) - 2, 0)


@part
def peek(data: Array, position: int) -> int:
    """At least 56 bits from a bit position."""
    return int(word(load(data, position >> 3, 8))) >> (position & 7)


@part
def within(data: Array, position: int) -> int:
    """A position from which a patch's numbers can be read. One that was past the end stays past it."""
    return min(position, 8 * (len(data) - PADDING + 1))


@part
def start_segment(data: Array, position: int) -> tuple[int, int]:
    """Skip to the next whole byte and past the marker bit. Gives the position and the first state."""
    position = (within(data, position) + 7) & ~7
    position += lowest_bit(peek(data, position) | 128) + 1
    return position + STATE_BITS, peek(data, position) & (STATES - 1)


@part
def read(
    derived: Record, table: int, data: Array, position: int, state: int
) -> tuple[int, int, int, int, int]:
    """The next number, its root, the bit after it (its sign, where it has one); the position and state."""
    ahead, slots, at = peek(data, position), derived.slots, np.uint64(table * STATES + state)
    width, number, root = wide(slots[at, 0]), wide(slots[at, 1]), wide(slots[at, 2])
    state = wide(slots[at, 3]) + (ahead & ~(-1 << width))
    ahead >>= width
    position += width
    if rarely(number >= _ESCAPE):
        number -= _ESCAPE
        order, prefix = _escape_order(number), lowest_bit(ahead | 1 << _MAX_PREFIX) + 1
        width = prefix - 1 + order
        number += (1 << width) - (1 << order) + (ahead >> prefix & ~(-1 << width))
        ahead >>= prefix + width
        position += prefix + width
        root = root_of(derived, number)
    return number, root, ahead & 1, position, state


@part
def root_of(derived: Record, count: int) -> int:
    return wide(derived.roots[np.uint64(min(count, 1023))])


@part
def token(table: int, number: int, signed: int, negative: int) -> int:
    """One number to write. Its sign follows it if `signed` is 1."""
    return table << 18 | signed << 17 | (signed & negative) << 16 | number


@lean_kernel
def write_segment(writer: Array, tokens: Array, out: Array) -> int:
    """Code the tokens into the end of `out`, last first as ANS requires. Gives the first byte's index."""
    tables: Record = writer[0]
    at, state, pending, count = len(out), STATES, 0, 0
    for index in range(len(tokens) - 1, -1, -1):
        item = int(tokens[np.uint64(index)])
        table, number, signed = np.uint64(item >> 18), item & 0xFFFF, item >> 17 & 1
        pending, count = pending << signed | item >> 16 & 1, count + signed
        escape = tables.escapes[table]
        if number >= escape:
            order = _escape_order(escape)
            rest = number - escape + (1 << order)
            width = bit_length(rest) - 1
            prefix = width - order + 1
            at, count = _flush(out, at, pending, count, 8)
            pending = (pending << width | rest - (1 << width)) << prefix | 1 << (prefix - 1)
            count += width + prefix
            number = escape
        frequency = int(tables.frequencies[table, np.uint64(number)])
        width = STATE_BITS + 1 - bit_length(frequency)
        width -= state < frequency << width
        pending, count = pending << width | state & ((1 << width) - 1), count + width
        pair = tables.starts[table, np.uint64(number)] + (state >> width) - frequency
        state = STATES + tables.states[table, np.uint64(pair)]
        at, count = _flush(out, at, pending, count, 32)
    pending, count = (pending << STATE_BITS | state - STATES) << 1 | 1, count + STATE_BITS + 1
    return _flush(out, at, pending << (-count & 7), count + (-count & 7), 8)[0]


@part
def _flush(out: Array, at: int, pending: int, count: int, unit: int) -> tuple[int, int]:
    while count >= unit:
        for _ in range(unit // 8):
            at, count = at - 1, count - 8
            out[np.uint64(at)] = pending >> count & 255
    return at, count
