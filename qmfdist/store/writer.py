"""Writes a store: the record first, which claims it, and then the shards. `Index` finishes it."""

from contextlib import suppress
from dataclasses import dataclass

from qmfdist.errors import QmfdistError
from qmfdist.store import layout
from qmfdist.store.files import Files
from qmfdist.store.reader import parse_table
from qmfdist.store.record import NotAStoreError, Record, read_record
from qmfdist.store.shard import Packed, Table, tail_size

_TAIL_GUESS = 1 << 17


def claim(files: Files, record: Record, first: bool) -> None:
    """Make the store this record's job's. From here until `Index.commit` it does not open."""
    if not first:
        files.ensure(layout.ROOT, record.to_bytes())
    elif not files.create(layout.ROOT, record.to_bytes()):
        Writer(files, record.parts[-1].job).check()


def keep_copy(files: Files, record: Record) -> None:
    for key, data in record_copy(record).items():
        files.ensure(key, data)


def record_copy(record: Record) -> dict[str, bytes]:
    """Format 1 has none: the release that wrote it would append without renewing one."""
    return {layout.COPY: record.to_bytes()} if record.format > 1 else {}


def publish(files: Files, record: Record) -> None:
    """Write a finished store's record. The root goes last, so that a store that opens is whole."""
    for key, data in (groups(record) | record_copy(record) | {layout.ROOT: record.to_bytes()}).items():
        files.ensure(key, data)


def write_fixtures(files: Files, model: bytes | None) -> None:
    for key, data in fixtures(model).items():
        files.ensure(key, data)
    files.check_exclusive(layout.metadata_key(layout.SHARDS), layout.group_metadata({}))


def fixtures(model: bytes | None) -> dict[str, bytes]:
    """The files that depend on no image."""
    found = {layout.metadata_key(layout.SHARDS): layout.group_metadata({})}
    if model is not None:
        found[layout.metadata_key(layout.MODEL)] = layout.blob_metadata(len(model))
        found[layout.blob_key(layout.MODEL)] = model
    return found


def groups(record: Record) -> dict[str, bytes]:
    """The groups that a finished store has only where it uses them."""
    used = {
        layout.FIELDS: record.totals and record.totals.field_bytes,
        layout.ATTACHMENTS: record.attachments,
    }
    return {layout.metadata_key(group): layout.group_metadata({}) for group in used if used[group]}


def remove_unused(files: Files, record: Record) -> None:
    """Delete what an earlier job left and this record does not use: every array, if it is unfinished."""

    optional = {layout.metadata_key(group) for group in (layout.FIELDS, layout.ATTACHMENTS)}

    def unused(key: str) -> bool:
        if not (match := layout.parse_key(key)):
            return key in optional and key not in groups(record)
        if not (match["group"] or match["column"]):
            return record.model is None
        if record.totals is None:
            return True
        if match["group"]:
            count = {
                layout.SHARDS: record.totals.shards,
                layout.FIELDS: record.totals.shards if record.totals.field_bytes else 0,
                layout.ATTACHMENTS: len(record.attachments),
            }
            return int(match["number"]) >= count[match["group"]]
        if (name := match["column"]) not in record.columns:
            return True
        return (
            bool(match["chunk"])
            and int(match["chunk"]) * layout.COLUMNS[name].rows >= record.columns[name][0]
        )

    files.remove(key for key, _ in files.sizes() if unused(key))


def read_table(files: Files, number: int, job: str) -> Table:
    """A shard's table, found without the index."""
    key = layout.shard_key(number)
    size = files.size(key)
    if size is None:
        raise files.damaged(key, "is missing")
    tail = files.read(key, max(size - _TAIL_GUESS, 0), size) or b""
    with suppress(ValueError):  # parsing says what is wrong
        if len(tail) < tail_size(tail) <= size:
            tail = files.read(key, size - tail_size(tail), size) or b""
    table = parse_table(files, number, tail, job)
    if table.shard_size != size:
        raise files.damaged(key, "has the wrong size")
    return table


@dataclass(frozen=True)
class Writer:
    """Writes shards for the job that has claimed the store.

    Equal jobs write equal shards, so they may run at once. A job that has lost its claim stops at its
    next shard, and it never replaces a file without seeing that the claim is still its own.
    """

    files: Files
    job: str

    def check(self) -> None:
        try:
            owner = read_record(self.files).parts[-1].job
        except NotAStoreError:
            raise QmfdistError(
                f"cannot see the store {self.files}: every worker must reach it under that name, "
                "so put it on a shared file system or on S3"
            ) from None
        if owner != self.job:
            raise QmfdistError(f"another job, with other settings or images, has taken over {self.files}")

    def finished(self, number: int) -> Table | None:
        """The shard's table, if this job has written the shard and all of it is intact."""
        data = self.files.read(layout.shard_key(number)) or b""
        try:
            table = parse_table(self.files, number, data, self.job)
        except layout.DamagedError:
            return None
        if table.shard_size != len(data) or table.damaged_samples(data):
            return None
        if size := table.directory.size:
            blocks = self.files.read(layout.blob_key(layout.fields_array(number))) or b""
            if len(blocks) != size or table.directory.damaged_samples(blocks, len(table)):
                return None
        for key, metadata in shard_metadata(table).items():
            self.files.ensure(key, metadata)
        return table

    def add(self, number: int, packed: Packed) -> Table:
        """Write a shard, unless an equal task was first. Its fields go before it: the shard is the commit."""
        self.check()
        fields_key = layout.blob_key(layout.fields_array(number))
        fields_written = not packed.fields or self.files.create(fields_key, packed.fields)
        if not (fields_written and self.files.create(layout.shard_key(number), packed.shard)):
            return self.finished(number) or self.replace(number, packed)
        table = Table.parse(packed.shard)
        for key, metadata in shard_metadata(table).items():
            self.files.write(key, metadata)
        return table

    def replace(self, number: int, packed: Packed) -> Table:
        self.check()
        if packed.fields:
            self.files.ensure(layout.blob_key(layout.fields_array(number)), packed.fields)
        self.files.ensure(layout.shard_key(number), packed.shard)
        table = Table.parse(packed.shard)
        for key, metadata in shard_metadata(table).items():
            self.files.ensure(key, metadata)
        return table


def shard_metadata(table: Table) -> dict[str, bytes]:
    """The files that describe a shard, and its fields, to zarr."""
    sizes = {
        layout.shard_array(table.number): table.shard_size,
        layout.fields_array(table.number): table.directory.size,
    }
    return {layout.metadata_key(array): layout.blob_metadata(size) for array, size in sizes.items() if size}
