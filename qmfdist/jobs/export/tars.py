"""WebDataset: a folder of tars for each split, and a member for each field."""

import io
import json
import re
import tarfile
from collections.abc import Iterable, Iterator
from itertools import count, islice

from qmfdist.jobs.export.images import Row
from qmfdist.jobs.export.layout import LARGEST_FILE
from qmfdist.jobs.naming import Distinct, extension_of, format_named, format_of, word
from qmfdist.sources.names import IMAGE_SUFFIXES
from qmfdist.store.reader import Dataset
from qmfdist.store.values import ARRAY, BYTES, JSON_WITH_BYTES, TEXT, Value

TAR = re.compile(r"shard-\d{6,}\.tar")
_OWN_MEMBERS = ("json", "cls", "bin", *(suffix[1:] for suffix in IMAGE_SUFFIXES))


class Tars:
    def __init__(self, dataset: Dataset, splits: Iterable[str | None], shard_size: int) -> None:
        self._most, self._labelled = shard_size, bool(dataset.classes)
        folder = Distinct(["attachments", "export.json"], "split_")
        self.splits = {split: "" if split is None else folder(word(split, ".-")) for split in splits}
        self.notes: list[str] = []
        self.fields: dict[str, list[str]] = {}
        self._suffixes: dict[tuple[str, str], str] = {}
        self._distinct = Distinct(_OWN_MEMBERS, "field.")

    def owns(self, key: str) -> bool:
        folder, _, name = key.rpartition("/")
        return folder in self.splits.values() and bool(TAR.fullmatch(name))

    def pattern(self, split: str | None, files: int) -> str:
        return f"{self.splits[split]}/shard-{{000000..{files - 1:06}}}.tar".lstrip("/")

    def files(self, split: str | None, rows: Iterator[Row]) -> Iterator[tuple[str, bytes, int]]:
        for number in count():
            file, samples = io.BytesIO(), 0
            with tarfile.open(fileobj=file, mode="w", format=tarfile.USTAR_FORMAT) as archive:
                for row in islice(rows, self._most):
                    for suffix, data in self._members(row):
                        # The key is the index, since WebDataset would cut a name at its first dot.
                        member = tarfile.TarInfo(f"{row.position:010}.{suffix}")
                        member.size = len(data)
                        archive.addfile(member, io.BytesIO(data))
                    samples += 1
                    if file.tell() >= LARGEST_FILE:
                        break
            if not samples:
                return
            yield f"{self.splits[split]}/shard-{number:06}.tar".lstrip("/"), file.getvalue(), samples

    def _members(self, row: Row) -> Iterator[tuple[str, bytes]]:
        sample = row.sample
        facts = {"name": sample.name} | ({"placement": row.placement} if row.placement else {})
        yield row.extension, row.image
        yield "json", json.dumps(facts).encode()
        if self._labelled or sample.label is not None:  # a loader's to_tuple() fails on a missing part
            yield "cls", b"%d" % (-1 if sample.label is None else sample.label)
        for name in sample.fields:
            if value := sample.fields.stored(name):
                # WebDataset reads text as UTF-8.
                data = value.read().encode("utf-8", "surrogateescape") if value.kind == TEXT else value.data
                yield self._suffix(name, value), data

    def _suffix(self, name: str, value: Value) -> str:
        extension = _extension(value)
        if (name, extension) not in self._suffixes:
            stem = re.sub(r"^_+", "_", word(name, ".-"))  # WebDataset keeps `__key__` and the like for itself
            has_it = extension in (extension_of(f"_.{stem}"), format_named(f"_.{stem}"))
            wish = stem if has_it else f"{stem}.{extension}"
            self._suffixes[name, extension] = suffix = self._distinct(wish)
            self.fields.setdefault(name, []).append(suffix.lower())
            if suffix != wish or stem != name:
                self.notes.append(
                    f"The field {name} is the member .{suffix}, since it cannot have its own name."
                )
        note = f'The bytes inside the field {name} are written as {{"$bytes": BASE64}}.'
        if value.kind == JSON_WITH_BYTES and note not in self.notes:
            self.notes.append(note)
        return self._suffixes[name, extension]


def _extension(value: Value) -> str:
    """WebDataset decodes a member by its extension, so that must be true of the content."""
    own = extension_of(value.file or "")
    if value.kind in (ARRAY, BYTES):
        is_misnamed = own in ("txt", "text", *_OWN_MEMBERS)
        return format_of(value.data) or ("bin" if is_misnamed else own or "bin")
    if value.kind == TEXT:
        return "txt" if own in ("", "json", "cls") else own
    return "json"
