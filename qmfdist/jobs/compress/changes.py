"""Compares a listing with the shards that a store has, on disk rather than in memory."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from qmfdist.jobs.compress.shards import version_of
from qmfdist.sources import Item
from qmfdist.storage.scratch import Spool, database
from qmfdist.store.shard import Skip, Table, encode_name

_EXAMPLES = 3
_MOST_PROBED = 10_000


class Changes(Sequence[Item]):
    """What an append would add: new images, and skipped ones that have changed (all, with `retry`)."""

    def __init__(self, tables: Iterable[Table], listing: Iterable[Item], retry: bool = False) -> None:
        self._known = database("CREATE TABLE image (name BLOB PRIMARY KEY, version, label) WITHOUT ROWID")
        for table in tables:
            stored = (table.numbers[column].tolist() for column in ("version", "label"))
            rows = [(skip.name, skip.version, None) for skip in table.skips]  # no label: not stored
            rows += zip(table.names(), *stored, strict=True)
            self._known.executemany(
                "REPLACE INTO image VALUES (?, ?, ?)", ((encode_name(name), *rest) for name, *rest in rows)
            )
        self.changed = 0
        """Stored images whose files or labels are no longer the same."""
        self.gone: int = self._known.execute("SELECT count(*) FROM image").fetchone()[0]
        self.still_skipped: list[Item] = []
        """The first of the skipped images that would not be tried again."""
        self._examples: list[str] = []
        self._added = Spool(self._compare(listing, retry))

    def __len__(self) -> int:
        return len(self._added)

    def __getitem__(self, index: Any) -> Any:
        return Item(*self._added[range(len(self))[index]])

    def __iter__(self) -> Iterator[Item]:
        return (Item(*row) for row in self._added)

    def withdrawals(self, items: Sequence[Item]) -> list[Skip]:
        """Notes that cancel the earlier skips of these added items."""
        return [Skip(item.name, None) for item in items if self._find(item)]

    def describe(self) -> str:
        """Such as `2 new (a.jpg, ...), 1 changed (c.jpg), 4 gone`."""
        parts = [f"{len(self):,} new ({self._added[0][0]}{', ...' * (len(self) > 1)})"] if len(self) else []
        parts += [f"{self.changed:,} changed ({self.changed_names})"] if self.changed else []
        parts += [f"{self.gone:,} gone"] if self.gone else []
        return ", ".join(parts) or "other labels, or another order"

    @property
    def changed_names(self) -> str:
        return ", ".join(self._examples + ["..."] * (self.changed > _EXAMPLES))

    def _find(self, item: Item) -> tuple[int, int | None] | None:
        query = "SELECT version, label FROM image WHERE name = ?"
        found: tuple[int, int | None] | None = self._known.execute(
            query, (encode_name(item.name),)
        ).fetchone()
        return found

    def _compare(self, listing: Iterable[Item], retry: bool) -> Iterator[Item]:
        for item in listing:
            if not (known := self._find(item)):
                yield item
                continue
            self.gone -= 1
            version, label = known
            stored, same = label is not None, version == version_of(item)
            if stored and not (same and item.label in (None, label)):
                self.changed += 1
                if self.changed <= _EXAMPLES:
                    self._examples.append(item.name)
            elif not stored and (retry or not same):
                yield item
            elif not stored and len(self.still_skipped) < _MOST_PROBED:
                self.still_skipped.append(item)
