"""A slow `qmf` decoder that follows docs/qmf-format.md section by section. It shares no code with qmfdist."""

import hashlib
import math
import zlib
from collections import deque
from functools import cache
from types import SimpleNamespace

import numpy as np

FIELDS = [
    ("wave", "<i2", (16, 8)),
    ("steps", "<u2", (3, 64)),
    ("terms", "i1", (10, 67, 12, 3)),
    ("weights", "<i2", (10, 67, 14)),
    ("thresholds", "<u2", (3, 23)),
    ("frequencies", "<u2", (341, 64)),
]
SCAN = sorted(np.ndindex(8, 8), key=lambda ij: (20 * sum(ij) + 3 * ij[0] * ij[1], ij[0]))
STAGES = (1, 3, 6, 10, 15, 21, 28, 36, 45, 54, 64)
MULTIPLIERS = np.array([3, 4, 5, 6, 8, 10, 13, 16, 20, 25, 32])
NEXT_PHASE = ((0, 2), (5, 7), (1, 3), (6, 4), (2, 0), (4, 6), (3, 1), (7, 5))
LEVELS, RANKS, FIRSTS = range(3)
GREY, HALVED, FULL = range(3)
PARITY = np.array([1, -1] * 4)


def wrap(x):
    return (x + 32768) % 65536 - 32768


def scale(a, b):
    return wrap((a * b + 16384) >> 15)


def root(n):
    return 64 * math.isqrt(256 * min(n, 1023))


@cache
def read_model(file):
    assert file[:5] == b"QMFM\x02"
    raw = zlib.decompress(file[5:])
    record = np.frombuffer(raw, FIELDS)[0]
    model = SimpleNamespace(**{name: record[name].astype(np.int64) for name, _, _ in FIELDS})
    model.name = hashlib.sha256(raw).digest()[:4]
    model.tables = [
        sorted((((2 * t + 1) << 15) // f, s, f + t) for s, f in enumerate(table) for t in range(f))
        for table in model.frequencies.tolist()
    ]
    return model


class Bits:
    def __init__(self, data):
        self.data, self.position = data, 0

    def take(self, count):
        places = range(self.position, self.position + count)
        self.position += count
        return sum((self.data[place >> 3] >> (place & 7) & 1) << n for n, place in enumerate(places))

    def signed(self, count):
        value = self.take(count)
        return value - (value >> (count - 1) << count)

    def zeros(self):
        count = 0
        while not self.take(1):
            count += 1
        return count


def read_header(data, model):
    bits, head = Bits(data), SimpleNamespace()
    assert bits.take(8) == 0x9D
    head.chroma, wide, fitted = bits.take(2), bits.take(1), bits.take(1)
    assert bits.take(4) == 2
    head.height, head.width = (bits.take(16 if wide else 8) + 1 for _ in range(2))
    head.step = (256 + bits.take(8)) << bits.take(4)
    head.tilt, head.chroma_step, head.graded = bits.take(7), bits.take(4), bits.take(1)
    head.grain, head.smoothing, head.sharpening = bits.take(4), bits.take(3), bits.take(3)
    bits.take(6)
    head.turn = (0, 0, 0) if head.chroma == GREY else (bits.signed(6), bits.signed(5), bits.signed(5))
    assert not fitted or bits.take(32).to_bytes(4, "little") == model.name
    head.rows, head.columns = -(-head.height // 8), -(-head.width // 8)
    corners = [(top, left) for top in range(0, head.rows, 64) for left in range(0, head.columns, 64)]
    lengths = [bits.take(24) for _ in corners[1:]]
    edges = [*np.cumsum([bits.position // 8, *lengths]), len(data)]
    return head, {corner: data[edges[n] : edges[n + 1]] for n, corner in enumerate(corners)}


def column_steps(model, head, plane):
    steps, kind = [], head.chroma if plane else 0
    for k, (i, j) in enumerate(SCAN):
        f = max(i + j, 1) * (1 if kind == HALVED else 2)
        power = (head.tilt * (f - 4) >> 2) + (8 * (head.chroma_step - 8) if plane else 0)
        step = head.step * int(model.steps[kind, k]) * round(256 * 2 ** (power % 64 / 64))
        steps.append(min(max(step >> (16 - (power >> 6)), 128), 1 << 19))
    return steps


class Tile:
    def __init__(self, model, head, data):
        self.model, self.head, self.bits = model, head, Bits(data)
        self.bits.zeros()
        self.states = deque(self.bits.take(8) for _ in range(4))
        self.slots = np.zeros((7, 84, 66), np.int64)  # patch x lies at x + 1

    def number(self, table):
        _, symbol, count = self.model.tables[table][self.states.popleft()]
        width = 9 - count.bit_length()
        self.states.append((count << width) - 256 + self.bits.take(width))
        escape = int(np.count_nonzero(self.model.frequencies[table])) - 1
        if symbol != escape:
            return symbol
        zeros, order = self.bits.zeros(), max(escape.bit_length() - 2, 0)
        return escape + 2 ** (zeros + order) - 2**order + self.bits.take(zeros + order)

    def value(self, level, grade, step):
        sign, t = -1 if level and self.bits.take(1) else 1, wrap(level * MULTIPLIERS[grade])
        return sign * wrap(t * (step >> 8) + scale(t, 128 * (step % 256)))

    def grades(self, above, count):
        grades = []
        for x in range(count):
            if above is None:
                expected, table = grades[-1] if x else 4, 336
            else:
                top, ahead = above[x], above[min(x + 1, count - 1)]
                left, corner = (grades[-1], above[x - 1]) if x else (top, top)
                q = 2 * left + 2 * top + ahead - corner + 2
                expected, table = q >> 2, 340 if left == corner == top == ahead else 336 + q % 4
            number = self.number(table)
            grades.append(min(max(expected + (-(number + 1) // 2 if number % 2 else number // 2), 0), 10))
        return grades

    def weigh(self, book, recipe, x):
        (slots, tracks, offsets), weights = self.model.terms[book, recipe].T, self.model.weights[book, recipe]
        return wrap(weights[12] + scale(self.slots[slots, tracks, 1 + x + offsets], weights[:12]).sum())

    def bucket(self, kind, expected):
        return int((self.model.thresholds[kind] <= min(max(expected >> 3, 0), 1023)).sum())

    def row(self, plane, first, grades):
        """The values of a row of patches."""
        head, slots, count, c = self.head, self.slots, len(grades), int(plane > 0)
        book = 2 * (plane + 2 * (head.chroma == FULL) if plane else 0) + first
        steps, extras = column_steps(self.model, head, plane), self.model.weights[book, :, 13]
        slots[3 + plane], slots[plane] = slots[plane], 0
        luma = (slots[0, :76, 1:65] >> 2) + (slots[3, :76, 1:65] >> 2)
        slots[6, :76, 1:33] = luma[:, ::2] + luma[:, 1::2]
        own, ranks, values = slots[plane, :, 1 : 1 + count], [0] * count, np.zeros((count, 64), np.int64)
        own[76] = 2048 * np.array(grades)

        for odd in (0, 1):
            for x in range(odd, count, 2):
                ranks[x] = self.number(
                    192 + 24 * (2 * c + odd) + self.bucket(RANKS, self.weigh(book, 64 + odd, x))
                )
                own[74, x] = root(ranks[x])

        phases = [0] * count
        for k in range(1, 64):
            for x in (x for x in range(count) if ranks[x] >= k):
                expected = wrap(self.weigh(book, k, x) + extras[k] * min(ranks[x] - k, 8))
                last, odd = int(k == ranks[x]), phases[x] % 2
                index = last + self.number(2 * (24 * (2 * c + last) + self.bucket(LEVELS, expected)) + odd)
                level, phases[x] = max(2 * index - odd, 0), NEXT_PHASE[phases[x]][index % 2]
                values[x, k], own[k, x] = self.value(level, grades[x], steps[k]), 512 * min(level, 63)
                own[63 + sum(start <= k for start in STAGES), x] += 32 * min(level, 63)
        own[75], own[79:84] = [root(int(total)) for total in own[1:64].sum(axis=0) // 512], values[:, 1:6].T

        for x in range(count):
            level = self.number(288 + 24 * c + self.bucket(FIRSTS, self.weigh(book, 0, x)))
            above = slots[3 + plane, 78, 1 + x]
            left = values[x - 1, 0] if x else above
            predicted = above + self.weigh(book, 66, x) + (((left - above) * extras[66] + 16384) >> 15)
            values[x, 0], own[0, x] = wrap(predicted + self.value(level, grades[x], steps[0])), root(level)
        own[78], own[77, 1:] = values[:, 0], wrap(np.diff(values[:, 0]))
        return values


def read_tile(model, head, data, top, left, u, all_grades):
    tile, grades = Tile(model, head, data), None
    rows, columns = min(head.rows - top, 64), min(head.columns - left, 64)
    blocks = -(-columns // 2)
    for y in range(rows):
        if y % 2 == 0:
            grades = tile.grades(grades, blocks) if head.graded else [4] * blocks
            all_grades[(top + y) // 2, left // 2 :][:blocks] = grades
        of_patches = [grades[x // 2] for x in range(columns)]
        for plane in range(1 if head.chroma == GREY else 3):
            if not plane or head.chroma == FULL:
                u[plane][top + y, left:][:columns] = tile.row(plane, y == 0, of_patches)
            elif y % 2 or y == rows - 1:
                u[plane][(top + y) // 2, left // 2 :][:blocks] = tile.row(plane, y < 2, grades)
    assert tile.bits.position == 8 * len(data) and not any(tile.states)


def waves(model, size):
    if size < 16:
        group = 8 // size
        return model.wave.reshape(-1, group, 8).sum(axis=1) >> (group // 2)
    w = np.vstack([np.zeros((2, 8), int), model.wave, np.zeros((2, 8), int)])
    w[[0, 1, 18, 19], 0] = model.wave[[1, 0, 15, 14], 0]
    return np.array(
        [
            (-3 * w[t + 2 * way] + 29 * w[t + way] + 111 * w[t] - 9 * w[t - way] + 64) >> 7
            for t in range(2, 18)
            for way in (-1, 1)
        ]
    )


def one_pass(entries, wave, size):
    """From ... × patches × frequencies to ... × pixels, with half a patch more at either end."""
    entries = entries * (np.arange(8) < {4: 6, 2: 3}.get(size, 8))
    patches = np.concatenate([entries[..., :1, :] * PARITY, entries, entries[..., -1:, :] * PARITY], axis=-2)
    a, b = patches[..., 1:, :], patches[..., :-1, :] * PARITY
    pixels = np.zeros((*a.shape[:-1], size), np.int64)
    for t in range(size // 2):
        u = size - 1 - t
        s = scale(wrap(a + b), (wave[t] + wave[u]).clip(-32767, 32767)).sum(axis=-1)
        d = scale(wrap(a - b), (wave[t] - wave[u]).clip(-32767, 32767)).sum(axis=-1)
        pixels[..., t], pixels[..., u] = wrap(s + d), wrap(s - d)
    return pixels.reshape(*a.shape[:-2], -1)


def plane_of(model, u, size, height, width):
    """With one more pixel on every side."""
    by_frequency, wave = np.zeros((*u.shape[:2], 8, 8), np.int64), waves(model, size)
    by_frequency[:, :, *np.array(SCAN).T] = u
    across = one_pass(by_frequency.transpose(0, 2, 1, 3), wave, size)
    plane = one_pass(across.transpose(2, 0, 1), wave, size).T
    return plane[size // 2 - 1 :, size // 2 - 1 :][: height + 2, : width + 2]


@cache
def noise():
    entries = []
    for n in range(4096):
        h = (n + 1) * 0x9E3779B1 % 2**32
        for p in (0x85EBCA6B, 0xC2B2AE35):
            h = (h ^ h >> 15) * p % 2**32
        entries.append((h >> 20) - (h >> 8) % 4096)
    return np.array(entries)


def filtered(head, luma, grades):
    (y, x), pixels = np.ogrid[: head.height, : head.width], luma[1:-1, 1:-1]
    neighbours = luma[:-2, 1:-1], luma[2:, 1:-1], luma[1:-1, :-2], luma[1:-1, 2:]
    up, down, left, right = differences = wrap(np.array(neighbours) - pixels)
    limit = MULTIPLIERS[grades[y // 16, x // 16]] * min(13 * head.step >> 11, 255)
    pixels = pixels + scale(wrap(differences.clip(-limit, limit).sum(axis=0)), 2048 * head.smoothing)
    pixels -= scale((wrap(up + down) >> 1) + (wrap(left + right) >> 1), 1024 * head.sharpening)
    return wrap(pixels + scale(noise()[(noise()[y % 4096] + x) % 4096], 128 * head.grain))


def colour_matrix(x, y, z, w=32):
    a = np.array([[16384, 20066, 11585], [16384, 0, -23170], [16384, -20066, 11585]])
    q = [
        [w * w + x * x - y * y - z * z, 2 * (x * y - w * z), 2 * (x * z + w * y)],
        [2 * (x * y + w * z), w * w - x * x + y * y - z * z, 2 * (y * z - w * x)],
        [2 * (x * z - w * y), 2 * (y * z + w * x), w * w - x * x - y * y + z * z],
    ]
    return a @ q // (w * w + x * x + y * y + z * z)


def decode(data, model_file, region=None, reduce=1):
    """A region reads only the tiles that the page says it needs, and leaves the others zero."""
    model = read_model(model_file)
    head, tiles = read_header(data, model)
    height, width = -(-head.height // reduce), -(-head.width // reduce)
    left, top, right, bottom = region or (0, 0, width, height)
    grades = np.zeros((-(-head.rows // 2), -(-head.columns // 2)), int)
    halved = [plane > 0 and head.chroma == HALVED for plane in range(3)]
    u = [np.zeros((*(grades.shape if half else (head.rows, head.columns)), 64), np.int64) for half in halved]
    for (row, column), tile in tiles.items():
        spans = (8 * row, top, bottom), (8 * column, left, right)
        if all(start < end * reduce + 8 and first * reduce - 8 < start + 512 for start, first, end in spans):
            read_tile(model, head, tile, row, column, u, grades)
    planes = [plane_of(model, u[p], (16 if halved[p] else 8) // reduce, height, width) for p in range(3)]
    inner = np.dstack([plane[1:-1, 1:-1] for plane in planes])
    if reduce == 1:
        inner[..., 0] = filtered(head, planes[0], grades)
    levels = wrap(scale(inner[..., None, :], colour_matrix(*head.turn)).sum(axis=-1) + 2056) >> 4
    return levels.clip(0, 255).astype(np.uint8)[top:bottom, left:right]
