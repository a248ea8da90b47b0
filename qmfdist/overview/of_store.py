"""The page of a finished store."""

from os import PathLike

import numpy as np

from qmfdist.cores import cores_of_rank
from qmfdist.jobs.compress.summary import describe
from qmfdist.overview import page
from qmfdist.overview.census import NONE, take_census
from qmfdist.overview.specimen import examine
from qmfdist.storage.ahead import ahead
from qmfdist.store.columns import read_column
from qmfdist.store.reader import Dataset

_THREADS = 8


def write_store_page(dataset: Dataset, path: str | PathLike[str]) -> None:
    record = dataset.record
    splits = read_column(dataset.files, record, "split") if record.splits else np.full(len(dataset), NONE)
    census = take_census(dataset.labels, splits)
    chosen, side = census.chosen, page.picture_side(census)
    threads = min(cores_of_rank(), _THREADS) if dataset.files.local else _THREADS
    specimens = ahead(lambda index: examine(dataset[index], side), chosen, threads=threads)
    subject = page.Subject(describe(dataset), dataset.classes, record.splits, dataset.attachments, census)
    page.write(path, subject, dict(zip(chosen, specimens, strict=True)))
