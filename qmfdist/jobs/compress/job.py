"""What the steps of one compress job share."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from qmfdist.cluster.client import Cluster
from qmfdist.codecs.rate import Rate
from qmfdist.jobs.compress.calibrate import calibrate
from qmfdist.jobs.compress.encoder import Encoder
from qmfdist.jobs.compress.fitting import fit
from qmfdist.jobs.compress.options import Options, full_options
from qmfdist.jobs.compress.packing import Packer
from qmfdist.jobs.compress.shards import ShardTask
from qmfdist.jobs.images import Images, isolated, unseen
from qmfdist.jobs.scale import with_range
from qmfdist.sources import Geometry, Item, Listing, Source
from qmfdist.sources.pixels.geometry import SCALER
from qmfdist.storage.ahead import ahead
from qmfdist.storage.filesystem import MissingError
from qmfdist.store.files import Files
from qmfdist.store.record import Record, Settings
from qmfdist.store.shard import Table
from qmfdist.store.writer import Writer, read_table


@dataclass(frozen=True)
class Job:
    source: Source
    files: Files
    options: Options
    settings: Settings
    cluster: Cluster
    range: list[float] | None = None
    """For deep images, where the settings have none."""
    scaler: int = SCALER

    @property
    def images(self) -> Images:
        geometry = self.settings.geometry | ({"range": self.range} if self.range else {})
        scaler = 1 if self.source.reading.format1 else self.scaler  # also where the record is lost
        return Images(
            self.source, Geometry.from_json(geometry | {"scaler": scaler}), self.options.image_timeout
        )

    def continuing(self, record: Record) -> "Job":
        """The job as it must be to add to this store."""
        source, scaler = self.source.for_format(record.format), record.geometry["scaler"]
        return replace(self, source=source, range=record.range or self.range, scaler=scaler)

    def with_range(self, items: Sequence[Item]) -> "Job":
        """The job of a new store, with one scale for its deep images."""
        chosen = "range" not in self.settings.geometry and with_range(self.cluster, self.images, items)
        return replace(self, range=chosen.to_json().get("range")) if chosen else self

    def scan(self, classes: Sequence[str] = (), progress: Callable[[int], None] | None = None) -> Listing:
        listing = self.source.scan(
            classes=classes,
            progress=progress or partial(self.options.report, "listing"),
            workers=self._on_workers,
            store=self.files.root.url,
        )
        if not self.cluster.is_local:
            self.cluster.check(partial(self.images.check, listing[0]))
        return listing

    def _on_workers(self, function: Callable[[Any], Any], tasks: Iterable[Any]) -> Iterator[Any]:
        try:
            yield from self.cluster.map(function, tasks)
        except MissingError as error:
            raise unseen(error) from error

    def encoder(self, rate: Rate, model: bytes | None = None) -> Encoder:
        return Encoder(self.settings.codec, full_options(self.settings), rate, model)

    def choose_encoder(self, items: Sequence[Item]) -> tuple[Encoder, dict[str, Any]]:
        """Settle the quality and the model from samples. Also returns the gains of a fit."""
        encoder = self.encoder(Rate(self.settings.quality or 0.0, 0.0))
        if self.settings.quality is None:
            encoder = self.encoder(Rate(encoder.codec.default_quality, 0.0))
        encoder = self._calibrated(encoder, items)
        if not self.settings.fit:
            return encoder, {}
        self.options.report("fitting the model")
        model, gains = fit(self.cluster, self.images, encoder, items)
        return (self._calibrated(replace(encoder, model=model), items) if model else encoder), gains

    def _calibrated(self, encoder: Encoder, items: Sequence[Item]) -> Encoder:
        self._fingerprint(encoder)  # this compiles the kernels once, for all local workers
        if self.settings.bpp is None:
            return encoder
        self.options.report("choosing the quality")
        return replace(encoder, rate=calibrate(self.cluster, self.images, encoder, items, self.settings.bpp))

    def task(self, record: Record, encoder: Encoder, resuming: bool = False) -> ShardTask:
        writer = Writer(self.files, record.parts[-1].job)
        packer = Packer.of(encoder, record, record.parts[-1])
        fingerprint = self._fingerprint(encoder)
        return ShardTask(self.images, packer, fingerprint, writer, resuming, self.options.max_errors)

    def _fingerprint(self, encoder: Encoder) -> str:
        """Of this machine's encoder. A local worker gives it, since that must load the kernels anyway."""
        if not self.cluster.is_local:
            return encoder.fingerprint()
        (fingerprint,) = self.cluster.map(isolated, [encoder.fingerprint])
        return fingerprint

    def tables(self, record: Record, count: int) -> Iterator[Table]:
        """The tables of the store's first shards."""
        return ahead(lambda shard: read_table(self.files, shard, record.part_of(shard).job), range(count))
