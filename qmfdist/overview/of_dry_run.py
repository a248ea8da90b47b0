"""The page of a store that is not made. Workers pack its samples as the job would, and unpack them again."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from os import PathLike

import numpy as np

from qmfdist.codecs import decode
from qmfdist.codecs.base import Pixels
from qmfdist.jobs import sampling
from qmfdist.jobs.compress.estimate import DryRun
from qmfdist.jobs.compress.packing import Packer
from qmfdist.jobs.images import Images
from qmfdist.overview import page
from qmfdist.overview.census import NONE, take_census
from qmfdist.overview.specimen import Specimen, examine
from qmfdist.sources import BadImage, Geometry, Item, Listing, Source
from qmfdist.sources.containers.samples import Raw
from qmfdist.store.sample import Fields, Sample


def write_dry_run_page(path: str | PathLike[str], run: DryRun) -> None:
    job, items = run.job, run.items
    job.options.report("drawing the page")
    numbers = {name: number for number, name in enumerate(run.listing.splits)}
    pairs = (
        (NONE if item.label is None else item.label, NONE if item.split is None else numbers[item.split])
        for item in items
    )
    census = take_census(*np.fromiter(pairs, np.dtype((np.int32, 2)), len(items)).T)
    chosen = sampling.pick(items, census.chosen)
    work = partial(_examine, job.images, _Examiner(run.packer, page.picture_side(census)))
    results = chain.from_iterable(job.cluster.map(work, sampling.tasks(chosen)))
    specimens, skipped = {}, dict(run.skipped)
    for index, item, result in zip(census.chosen, chosen, results, strict=True):
        if isinstance(result, BadImage):
            skipped[item.name] = str(result)
        else:
            specimens[index] = result
    attachments = _SourceFiles(job.source, run.listing)
    facts = vars(run.summary) | {
        "sources": job.source.to_json()["urls"],
        "geometry": job.settings.geometry,
        "attachment_names": list(attachments),
        "skipped_images": [{"name": name, "cause": cause} for name, cause in skipped.items()],
    }
    page.write(path, page.Subject(facts, run.listing.classes, list(numbers), attachments, census), specimens)


@dataclass(frozen=True)
class _Examiner:
    packer: Packer
    side: int

    def warm_up(self, pixels: Pixels) -> None:
        decode(self.packer.encoder(pixels, "")[2], model=self.packer.encoder.model)

    def __call__(self, raw: Raw, geometry: Geometry) -> Specimen:
        stored = self.packer(raw, geometry)
        sample = Sample(
            raw.name,
            None,
            stored.data,
            self.packer.encoder.model,
            fields=Fields(tuple(sorted(stored.values)), stored.values.__getitem__),
            exact=stored.exact,
            geometry=geometry.to_json(),
        )
        return examine(sample, self.side)


def _examine(images: Images, examiner: _Examiner, items: Sequence[Item]) -> list[Specimen | BadImage]:
    return [result for _, result in images.apply_whole(examiner, items)]


class _SourceFiles(Mapping[str, bytes]):
    """The files that would be attachments. One that cannot be read is empty."""

    def __init__(self, source: Source, listing: Listing) -> None:
        self._source = source
        self._items = {row[0]: Item(*row) for row in listing.attachments}

    def __getitem__(self, name: str) -> bytes:
        (data,) = self._source.read([self._items[name]])
        return data if isinstance(data, bytes) else b""

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)
