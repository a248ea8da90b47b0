"""An audit, on the driver: what a store's compression costs a classifier."""

import hashlib
import time
from collections.abc import Callable, Iterator
from itertools import chain, islice

import numpy as np

from qmfdist.cluster.client import connect
from qmfdist.cluster.settings import ClusterSettings
from qmfdist.errors import QmfdistError
from qmfdist.jobs.originals import find_originals, recorded_sources
from qmfdist.models.classifier import describe_classifier
from qmfdist.models.restoration import chosen_restorer
from qmfdist.reports.tables import write_csv
from qmfdist.retention.audit.journal import open_journal
from qmfdist.retention.audit.result import AuditResult
from qmfdist.retention.audit.summary import CSV_HEADER, Names, csv_rows, summarise
from qmfdist.retention.audit.task import Batch, Scorer
from qmfdist.retention.labels import match_labels, model_class_names
from qmfdist.retention.sampling import across_classes
from qmfdist.retention.settings import AuditSettings
from qmfdist.sources import Item, Source
from qmfdist.store.reader import Dataset


def run_audit(
    dataset: Dataset,
    given: Source | None,
    asked: AuditSettings,
    where: ClusterSettings,
    progress: Callable[[str, int, int, int], None],
) -> AuditResult:
    """`given` holds the originals, if they are not where the store recorded."""
    classifier, max_drop = asked.classifier, asked.max_drop
    if not len(dataset):
        raise QmfdistError(f"{dataset.files} holds no image to audit")
    restorer = chosen_restorer(asked.restore, dataset.record.settings.codec, classifier.device)
    positions = across_classes(dataset.labels, asked.limit or len(dataset), asked.seed)

    origin = (given or recorded_sources(dataset)[0]) if asked.originals else None
    samples: Iterator[tuple[int, Item | None]] = ((int(position), None) for position in positions)
    notes = []
    if origin:
        try:
            found = find_originals(dataset, map(int, positions), given)
            samples = chain([next(found)], found)
        except QmfdistError as error:
            if given or max_drop is not None:
                raise QmfdistError(f"cannot find the originals: {error}") from error
            notes.append(f"The originals were not found ({error}). Give --source to compare with them.")
            origin = None

    with connect(where) as cluster:
        info = describe_classifier(classifier, cluster)
        used = np.unique(dataset.labels)
        labels = match_labels(dataset.classes, used[used >= 0].tolist(), info)
        if not origin and not labels.indices:
            reasons = " ".join([*notes, labels.note or "The store has no labels."])
            raise QmfdistError(f"there is nothing to measure with neither originals nor labels. {reasons}")
        filter_digest = restorer and restorer.weights.digest
        identity = (
            dataset.fingerprint,
            origin and origin.to_json(),
            asked.limit,
            asked.seed,
            info,
            filter_digest,
        )
        with open_journal(hashlib.sha256(ascii(identity).encode()).hexdigest()[:32]) as journal:
            if origin:
                journal.forget_unpaired()
            resumed = done = len(journal)
            waiting = (sample for sample in samples if sample[0] not in journal)
            batches = iter(lambda: list(islice(waiting, info.task_size)), [])
            scorer = Scorer(dataset, origin, classifier, restorer, labels.indices)
            progress("auditing", done, len(positions), resumed)
            started = time.perf_counter()
            for _, results in cluster.map_unordered(scorer, (Batch(b, journal.floor()) for b in batches)):
                journal.add(results)
                done += len(results)
                progress("auditing", done, len(positions), resumed)
            speed = (done - resumed) / (time.perf_counter() - started) if done > resumed else None

            names = Names(dataset.classes, model_class_names(info, dataset.classes, labels))
            result = summarise(
                journal,
                dataset,
                names,
                info,
                store=str(dataset.files),
                source=origin and str(origin),
                codec=dataset.record.settings.codec,
                quality=dataset.record.quality,
                restore=restorer is not None,
                store_images=len(dataset),
                max_drop=max_drop,
                notes=tuple(filter(None, [*notes, labels.note])),
                resumed=resumed,
                images_per_second=speed,
            )
            # The journal outlives a failure to write these, so no work is lost.
            if asked.csv is not None:
                write_csv(asked.csv, CSV_HEADER, csv_rows(journal, names, result))
            if asked.report is not None:
                from qmfdist.retention.audit.report import write_report

                write_report(asked.report, result, journal, names, dataset)
    return result
