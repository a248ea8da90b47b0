"""A slow decoder that follows docs/qmf-format-1.md section by section. It shares no code with qmfdist."""

import hashlib
import math
import zlib
from functools import cache
from types import SimpleNamespace

import numpy as np

FIELDS = [
    ("wave", "<i2", (16, 8)),
    ("steps", "<u2", (3, 64)),
    ("by_rank", "<i2", (3, 64, 64)),
    ("by_level", "<i2", (3, 64, 64)),
    ("by_neighbour", "<i2", (3, 5, 64)),
    ("stencils", "<i4", (3, 2, 3, 16)),
    ("thresholds", "<u2", (3, 32)),
    ("frequencies", "<u2", (336, 64)),
]
SCAN = sorted(np.ndindex(8, 8), key=lambda ij: (20 * sum(ij) + 3 * ij[0] * ij[1], ij[0]))
NEXT_PHASE = ((0, 2), (5, 7), (1, 3), (6, 4), (2, 0), (4, 6), (3, 1), (7, 5))
RANK, DC, LEVEL = range(3)
STENCILS = [
    ("R", "above: R[-1] R R[1] T[-1] T T[1] M[-1] M; luma: R M T; before: R M T"),
    (
        "M",
        "here: R T[-1] T; above: R; here: R[-1]; above: M[-1] M M[1] T; here: T[1]; luma: M T; before: M T",
    ),
    (
        "V0",
        "above: V0[-1] V0 V0[1]; here: V1[-1] V1; above: V1; here: V2[-1] V2; above: V2;"
        " here: V3[-1] V3 V4; above: V4 V1[-1]",
    ),
]


def wrap(x):
    return (x + 32768) % 65536 - 32768


def scale(a, b):
    return wrap((a * b + 16384) >> 15)


def root(n):
    return math.isqrt(256 * min(n, 1023))


def signed(value, bits):
    return value - (value >> (bits - 1) << bits)


@cache
def read_model(file):
    assert file[:5] == b"QMFM\x01"
    raw = zlib.decompress(file[5:])
    record = np.frombuffer(raw, FIELDS)[0]
    model = SimpleNamespace(**{name: record[name].astype(np.int64) for name, _, _ in FIELDS})
    model.name = hashlib.sha256(raw).digest()[:4]
    products = [np.outer(model.wave[:, i], model.wave[:, j]) for i, j in SCAN]
    model.atoms = ((np.array(products) + 8192) >> 14).clip(-32767, 32767)
    model.tables = [
        sorted((((2 * t + 1) << 15) // f, s, f + t) for s, f in enumerate(table) for t in range(f))
        for table in model.frequencies.tolist()
    ]
    return model


class Reader:
    def __init__(self, data, model):
        self.data, self.model, self.position, self.state = data, model, 0, 0

    def bits(self, count):
        places = range(self.position, self.position + count)
        self.position += count
        return sum((self.data[place >> 3] >> (place & 7) & 1) << n for n, place in enumerate(places))

    def zeros(self):
        count = 0
        while not self.bits(1):
            count += 1
        return count

    def start_segment(self):
        assert self.state == 0 and self.position % 8 == 0
        self.zeros()
        self.state = self.bits(8)

    def number(self, table):
        _, symbol, count = self.model.tables[table][self.state]
        width = 9 - count.bit_length()
        self.state = (count << width) - 256 + self.bits(width)
        if symbol < np.count_nonzero(self.model.frequencies[table]) - 1:
            return symbol
        order = max(symbol.bit_length() - 2, 0)
        width = self.zeros() + order
        return symbol + 2**width - 2**order + self.bits(width)

    def sign(self, index):
        return -1 if index and self.bits(1) else 1


def blank_row(length):
    maps = {name: [0] * length for name in ("R", "M", "T", "V0", "V1", "V2", "V3", "V4")}
    return SimpleNamespace(cells=np.zeros((length, 64), np.int64), u=np.zeros((length, 64), np.int64), **maps)


def pooled(top, bottom):
    last = len(top.R) - 1
    row = blank_row(last // 2 + 1)
    for x in range(len(row.R)):
        four = [(source, n) for source in (top, bottom) for n in (2 * x, min(2 * x + 1, last))]
        row.cells[x] = sum(source.cells[n] >> 2 for source, n in four)
        for name in "RMT":
            getattr(row, name)[x] = sum(getattr(source, name)[n] for source, n in four) >> 2
    return row


def bucket(model, kind, n):
    n %= 8192
    return 0 if n >= 7168 else int((model.thresholds[kind, : (31, 15, 23)[kind]] <= n).sum())


def stencil(model, plane, first_row, rows, which, x):
    own, text = STENCILS[which]
    terms = []
    for group in text.split(";"):
        row, names = group.split(":")
        for name, _, offset in (term.rstrip("]").partition("[") for term in names.split()):
            entries, at = getattr(rows[row.strip()], name), x + int(offset or 0)
            inside = min(max(at, 0), len(entries) - 1)
            terms.append(entries[inside] * (-1 if name == "V1" and at != inside else 1))
    if x or not first_row:
        left = getattr(rows["here"], own)[x - 1] if x else getattr(rows["above"], own)[0]
    else:
        left = 0 if own == "V0" else 64
    weights = model.stencils[plane, int(not first_row), which]
    return signed(int(weights[:15] @ [*terms, 1]) % 2**32, 32) + int(weights[15]) * left


def read_levels(reader, plane, first_row, rows, x, rank, steps):
    model, here, above = reader.model, rows["here"], rows["above"].cells
    left = here.cells[x - 1] if x else above[0]
    corners = (above[max(x - 1, 0)] >> 1) + (above[min(x + 1, len(above) - 1)] >> 1)
    near = [left, *([left, left] if first_row else [above[x], corners])]
    near += [rows["luma"].cells[x], rows["before"].cells[x]]
    base = model.by_rank[plane, rank] + scale(np.array(near), model.by_neighbour[plane]).sum(axis=0)
    cells, phase = [np.zeros(64, np.int64)], 0
    for k in range(1, rank + 1):
        expected, last, odd = wrap(base[k] + cells[max(k - 3, 0)][k]), int(k == rank), phase & 1
        index = (
            reader.number(4 * (24 * min(plane, 1) + bucket(model, LEVEL, expected >> 3)) + 2 * last + odd)
            + last
        )
        level, phase = max(2 * index - odd, 0), NEXT_PHASE[phase][index & 1]
        cells.append(wrap(cells[-1] + min(level, 40) * model.by_level[plane, k]))
        here.u[x, k] = reader.sign(index) * wrap((level * steps[k] + 8) >> 4)
    here.cells[x], here.T[x] = cells[-1], root(cells[-1][0] % 65536)
    here.V1[x], here.V2[x], here.V3[x], here.V4[x] = here.u[x, 1:5].tolist()


def read_row(reader, plane, length, steps, above, luma, before):
    model, here, first_row, ranks = reader.model, blank_row(length), above is None, []
    rows = {"here": here, "above": above, "luma": luma, "before": before}
    rows = {name: row or blank_row(length) for name, row in rows.items()}
    for x in range(length):
        expected = stencil(model, plane, first_row, rows, 0, x)
        ranks.append(reader.number(192 + 32 * plane + bucket(model, RANK, expected >> 7)))
        here.R[x] = root(ranks[x])
    for x, rank in enumerate(ranks):
        read_levels(reader, plane, first_row, rows, x, rank, steps)
    for x in range(length):
        expected, predicted = (stencil(model, plane, first_row, rows, which, x) for which in (1, 2))
        index = reader.number(288 + 16 * plane + bucket(model, DC, expected >> 7))
        difference = reader.sign(index) * ((index * int(steps[0]) + 8) >> 4)
        here.M[x] = root(index)
        here.u[x, 0] = here.V0[x] = wrap(((predicted + 2048) >> 12) + difference)
    return here


def add_up(model, rows):
    plane = np.zeros((8 * len(rows) + 8, 8 * len(rows[0].u) + 8), np.int64)
    for y, row in enumerate(rows):
        for x, values in enumerate(row.u):
            plane[8 * y : 8 * y + 16, 8 * x : 8 * x + 16] += scale(model.atoms, values[:, None, None]).sum(
                axis=0
            )
    for _ in range(2):
        plane[4:8] += plane[:4][::-1]
        plane[-8:-4] += plane[-4:][::-1]
        plane = plane[4:-4].T
    return wrap(plane)


def upsample(plane):
    for _ in range(2):
        c, size = np.pad(plane, ((2, 2), (0, 0)), "symmetric"), len(plane)
        plane = np.zeros((2 * size, c.shape[1]), np.int64)
        for offset, weight in ((-2, -768), (-1, 7424), (0, 28416), (1, -2304)):
            plane[::2] += scale(c[2 + offset : 2 + offset + size], weight)
            plane[1::2] += scale(c[2 - offset : 2 - offset + size], weight)
        plane = wrap(plane).T
    return plane


def noise_at(n):
    h = (n + 1) * 0x9E3779B1 % 2**32
    for m in (0x85EBCA6B, 0xC2B2AE35):
        h = (h ^ h >> 15) * m % 2**32
    return (h >> 20) - (h >> 8) % 4096


def colour_matrix(x, y, z, w=32):
    a = [[16384, 20066, 11585], [16384, 0, -23170], [16384, -20066, 11585]]
    v, cross = np.array([x, y, z]), np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    q = (w * w - v @ v) * np.eye(3, dtype=int) + 2 * np.outer(v, v) + 2 * w * cross
    return a @ q // (w * w + v @ v)


def decode(data, model_file):
    model = read_model(model_file)
    reader = Reader(data, model)
    magic, chroma, wide, fitted, version = (reader.bits(n) for n in (8, 2, 1, 1, 4))
    assert (magic, version) == (0x9D, 1)
    height, width = (reader.bits(8 + 8 * wide) + 1 for _ in range(2))
    step, grain = (256 + reader.bits(8)) << reader.bits(4), reader.bits(4)
    turn = [signed(reader.bits(n), n) if chroma else 0 for n in (6, 5, 5)]
    assert not fitted or reader.bits(32).to_bytes(4, "little") == model.name
    steps = np.maximum(step * model.steps >> 8, 1)

    count, length, rows = -(-height // 8), -(-width // 8), ([None], [None], [None])
    for y in range(count):
        if y % 64 == 0:
            reader.start_segment()
        luma = read_row(reader, 0, length, steps[0], rows[0][-1], None, None)
        rows[0].append(luma)
        if chroma == 2 or (chroma == 1 and (y % 2 or y == count - 1)):
            luma = luma if chroma == 2 else pooled(rows[0][-1 - y % 2], luma)
            for plane in (1, 2):
                before = rows[1][-1] if plane == 2 else None
                rows[plane].append(
                    read_row(reader, plane, len(luma.R), steps[chroma], rows[plane][-1], luma, before)
                )
    assert reader.state == 0 and reader.position == 8 * len(data)

    planes = np.zeros((height, width, 3), np.int64)
    for plane in range(3 if chroma else 1):
        whole = add_up(model, rows[plane][1:])
        planes[..., plane] = (upsample(whole) if plane and chroma == 1 else whole)[:height, :width]
    noise = np.array([noise_at(n) for n in range(4096)])
    planes[..., 0] += scale(
        noise[(noise[np.arange(height) % 4096, None] + np.arange(width)) % 4096], 128 * grain
    )
    channels = scale(wrap(planes)[:, :, None], colour_matrix(*turn)).sum(axis=3)
    return (wrap(channels + 2056) >> 4).clip(0, 255).astype(np.uint8)
