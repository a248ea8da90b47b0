"""The entropy coder: numbers in, bits out, by table-driven ANS with an Exp-Golomb escape.

The last symbol of a table that has a frequency is its escape, so every table codes every number.
Four states take turns, so that a number need not wait for those before it.
"""

import numpy as np

from qmfdist.codecs.jit import lean_kernel, part
from qmfdist.codecs.qmf.layout import (
    BUCKETS,
    FIRST_TABLES,
    GRADE_TABLES,
    NEXT_PHASE,
    RANK_TABLES,
    STATE_BITS,
    STATES,
    SYMBOLS,
    TABLES,
    Array,
    Record,
)
from qmfdist.codecs.simd import bit_length, bytes_of, load, lowest_bit, rarely, store, wide, word

MAX_TOKEN_BYTES = 6
PADDING = 10 * 64 * MAX_TOKEN_BYTES + 16
"""The reader needs this many bytes after the last one; see `within`."""
ODD = STATES
"""The slots of a table for odd phases lie this far after those for even ones."""
_ESCAPE = 128
_MAX_PREFIX = 14
MAX_VALUE = (1 << 14) - 1

Bits = tuple[int, int]
"""A position in bits, and the bits that `peek` gave there. One `peek` serves four values."""

WRITER = np.dtype(
    [
        ("escapes", "i4", (TABLES,)),
        ("symbols", "i2", (TABLES, SYMBOLS, 2)),  # see `writer_tables`
        ("states", "u1", (TABLES, STATES)),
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
    """For each table and state, the bytes of one word: the bits of the next state, those with the sign,
    the next state's base, and the value.

    The value is the number, or in the tables of levels the level. An escape has _ESCAPE + its symbol.
    """
    symbols, counts, order = _deal(frequencies)
    width, tables = STATE_BITS + 1 - np.frexp(counts)[1], np.arange(TABLES)[:, None]
    levels = np.maximum(2 * (symbols + tables // (2 * BUCKETS) % 2) - tables % 2, 0)
    values = np.where(tables < RANK_TABLES, levels, symbols)
    signed = (values > 0) & ((tables < RANK_TABLES) | ((tables >= FIRST_TABLES) & (tables < GRADE_TABLES)))
    escaped = symbols == _escapes(frequencies)[:, None]
    values, signed = np.where(escaped, _ESCAPE + symbols, values), signed & ~escaped
    words = width | width + signed << 8 | (counts << width) - STATES << 16 | values << 24
    return np.take_along_axis(words, order, 1).ravel()


def phase_codes() -> Array:
    """The next phase's code, at a phase's code + a level under _ESCAPE. An odd phase's has the bit ODD."""
    codes = np.array([(phase & 1) * ODD + (phase & 2) * 64 + (phase & 4) * 128 for phase in range(8)])
    following = np.zeros(8 * _ESCAPE, np.int64)
    for code, (after_even, after_odd) in zip(codes, NEXT_PHASE, strict=True):
        cycle = codes[[after_even, after_odd, after_odd, after_even]]
        following[code : code + _ESCAPE] = np.resize(cycle, _ESCAPE)
    return following


def writer_tables(frequencies: Array) -> Array:
    """A symbol has two terms. The first, added to a state, tells how many of its bits to write. The second,
    added to what is left of the state, is the place of the next."""
    tables = np.zeros(1, WRITER)
    tables["escapes"] = _escapes(frequencies)
    counts = frequencies.astype(np.int64)
    widest = STATE_BITS + 1 - np.frexp(counts)[1]
    starts = np.cumsum(counts, axis=1) - counts
    tables["symbols"] = np.dstack([(widest << STATE_BITS + 1) - (counts << widest), starts - counts])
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
    """A position from which a stage can be read. One that was past the end stays past it."""
    return min(position, 8 * (len(data) - PADDING + 1))


@part
def start_tile(data: Array, start: int, cursor: Array) -> None:
    """Skip the marker bit of the tile that starts at this byte, and read its states.

    A cursor holds a position in bits, and then the states in the order of their turns.
    """
    position = within(data, 8 * start)
    position += lowest_bit(peek(data, position) | 128) + 1
    states = peek(data, position)
    cursor[0] = position + 4 * STATE_BITS
    for turn in range(4):
        cursor[1 + turn] = states >> STATE_BITS * turn & STATES - 1


@part
def bits_at(data: Array, position: int) -> Bits:
    return position, peek(data, position)


@part
def read(model: Record, slots: int, data: Array, cursor: Array, turn: int, at: Bits) -> tuple[int, int, Bits]:
    """From the table whose slots start there: 2·value + sign, and a small number with the value's last bits.

    The sign means nothing where the value has none. The state is kept in the cursor, since the compiler
    runs out of registers for it.
    """
    position, ahead = at
    place = slots | cursor[1 + turn]
    slot = wide(model.slots[np.uint64(place)])  # one load and some shifts take less time than four loads
    used, value = slot >> 8 & 255, slot >> 24
    cursor[1 + turn] = (slot >> 16 & 255) + (ahead & ~(-1 << (slot & 255)))
    position += used
    if rarely(value >= _ESCAPE):
        value, sign, used = _read_escaped(place >> STATE_BITS, value - _ESCAPE, peek(data, position))
        return 2 * value + sign, value & 3, bits_at(data, position + used)
    return 2 * value + (ahead >> (slot & 63) & 1), value, (position, ahead >> used)


@part
def next_turn(cursor: Array) -> None:
    cursor[1], cursor[2], cursor[3], cursor[4] = cursor[2], cursor[3], cursor[4], cursor[1]


@part
def _read_escaped(table: int, escape: int, ahead: int) -> tuple[int, int, int]:
    order, prefix = _escape_order(escape), lowest_bit(ahead | 1 << _MAX_PREFIX) + 1
    width = prefix - 1 + order
    value = escape + (1 << width) - (1 << order) + (ahead >> prefix & ~(-1 << width))
    if table < RANK_TABLES:
        value = max(2 * (value + table // (2 * BUCKETS) % 2) - table % 2, 0)
    signed = value > 0 and (table < RANK_TABLES or FIRST_TABLES <= table < GRADE_TABLES)
    return min(value, MAX_VALUE), ahead >> prefix + width & 1, prefix + width + signed


@part
def token(table: int, number: int, signed: int, negative: int) -> int:
    """One number to write. Its sign follows it if `signed` is 1."""
    return table << 18 | signed << 17 | (signed & negative) << 16 | number


def room_for(tokens: int) -> int:
    """The bytes that `write_tile` needs: the tokens, the four states, and one word that it writes ahead."""
    return MAX_TOKEN_BYTES * tokens + 16


@lean_kernel
def write_tile(writer: Array, tokens: Array, out: Array) -> int:
    """Code the tokens into the end of `out`, last first as ANS requires. Gives the first byte's index."""
    tables: Record = writer[0]
    at, pending, count = len(out), 0, 0
    state = second = third = fourth = STATES
    for index in range(len(tokens) - 1, -1, -1):
        item, state, second, third, fourth = int(tokens[np.uint64(index)]), fourth, state, second, third
        table, number, signed = np.uint64(item >> 18), item & 0xFFFF, item >> 17 & 1
        pending, count = pending << signed | item >> 16 & 1, count + signed
        escape = tables.escapes[table]
        if rarely(number >= escape):
            order = _escape_order(escape)
            rest = number - escape + (1 << order)
            width = bit_length(rest) - 1
            prefix = width - order + 1
            at, count = _flush(out, at, pending, count)
            pending = (pending << width | rest - (1 << width)) << prefix | 1 << (prefix - 1)
            count += width + prefix
            number = escape
        width = state + tables.symbols[table, np.uint64(number), 0] >> STATE_BITS + 1
        pending, count = pending << width | state & ((1 << width) - 1), count + width
        pair = (state >> width) + tables.symbols[table, np.uint64(number), 1]
        state = STATES + tables.states[table, np.uint64(pair)]
        at, count = _flush(out, at, pending, count)
    for each in (fourth, third, second, state):
        pending, count = pending << STATE_BITS | each - STATES, count + STATE_BITS
        at, count = _flush(out, at, pending, count)
    pending, count = pending << 1 | 1, count + 1
    return _flush(out, at, pending << (-count & 7), count + (-count & 7))[0]


@part
def _flush(out: Array, at: int, pending: int, count: int) -> tuple[int, int]:
    """Keep the whole bytes of the pending bits. Writing all eight spares an unpredictable branch."""
    store(out, at - 8, bytes_of(pending << 1 << 63 - count))
    return at - (count >> 3), count & 7
