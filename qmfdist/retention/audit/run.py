"""An audit, on the driver: what a store's compression costs one model or several."""

import hashlib
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import TypeAlias

import numpy as np

from qmfdist.cluster.client import Cluster, connect
from qmfdist.cluster.settings import ClusterSettings
from qmfdist.errors import QmfdistError
from qmfdist.jobs.originals import find_originals, recorded_sources
from qmfdist.models.classifier import ModelInfo, describe_classifiers
from qmfdist.models.restoration import chosen_restorer
from qmfdist.reports.tables import write_csv
from qmfdist.retention.audit.embeddings import Analysis
from qmfdist.retention.audit.journal import Journal, open_journal
from qmfdist.retention.audit.names import Names
from qmfdist.retention.audit.plan import Plan
from qmfdist.retention.audit.result import AuditResult
from qmfdist.retention.audit.summary import summarise
from qmfdist.retention.audit.table import HEADER, csv_rows
from qmfdist.retention.audit.task import Batch, Scorer
from qmfdist.retention.cache import OutputCache, open_cache
from qmfdist.retention.labels import LabelMatch, match_labels, model_class_names, require_classifier
from qmfdist.retention.settings import AuditSettings
from qmfdist.sources import Geometry, Item, Source
from qmfdist.store.reader import Dataset

_Samples: TypeAlias = Iterator[tuple[int, Item | None]]
_Progress: TypeAlias = Callable[[str, int, int, int], None]
_USUAL_SIDE = 224


@dataclass
class _Judge:
    """One model's part in the audit."""

    info: ModelInfo
    labels: LabelMatch
    journal: Journal
    cached: int = 0


def run_audit(
    dataset: Dataset, given: Source | None, asked: AuditSettings, where: ClusterSettings, progress: _Progress
) -> AuditResult:
    """`given` holds the originals, if they are not where the store recorded."""
    if not asked.probe:  # which is fitted on another split than it is tested on
        dataset = dataset.of_split(asked.split)
    if not len(dataset):
        raise QmfdistError(f"{dataset.files} holds no image to audit")
    restorer = chosen_restorer(asked.restore, dataset.record.settings.codec, asked.classifiers[0].device)
    plan = Plan.of(dataset, asked)
    origin, samples, notes = _originals(dataset, plan, given, asked)
    geometry = Geometry.from_json(dataset.record.geometry)
    notes += [*asked.notes, *(_shrinking_notes(geometry) if origin else ())]

    with ExitStack() as stack:
        cache = stack.enter_context(open_cache(asked.cache and origin is not None, geometry))
        cluster = stack.enter_context(connect(where))
        infos = describe_classifiers(asked.classifiers, cluster)
        matches = [_match(dataset, info, asked, origin, notes) for info in infos]
        sample = asked.limit, asked.seed, asked.probe, asked.split
        identity = (
            dataset.fingerprint,
            origin and origin.to_json(),
            sample,
            restorer and restorer.weights.digest,
        )
        judges = []
        for info, labels in zip(infos, matches, strict=True):
            key = hashlib.sha256(ascii((identity, info)).encode()).hexdigest()[:32]
            judges.append(_Judge(info, labels, stack.enter_context(open_journal(key))))
            judges[-1].journal.belong_to(info)
            if origin:
                judges[-1].journal.forget_unpaired()
        scorer = Scorer(dataset, origin, asked.classifiers, restorer, [labels.indices for labels in matches])
        resumed, speed = _score(cluster, scorer, judges, samples, plan, cache, progress)

        parts = []
        for judge in judges:
            names = Names(dataset.classes, model_class_names(judge.info, dataset.classes, judge.labels))
            analysis = Analysis(judge.journal, plan, names)
            if asked.probe:
                progress("fitting the probe", 0, len(plan.positions), 0)
            found = summarise(
                analysis,
                dataset,
                judge.info,
                store=str(dataset.files),
                source=origin and str(origin),
                codec=dataset.record.settings.codec,
                quality=dataset.record.quality,
                restore=restorer is not None,
                store_images=len(dataset),
                max_drop=asked.max_drop,
                notes=(*notes, *plan.notes, *judge.info.notes, *filter(None, [judge.labels.note])),
                resumed=resumed,
                cached=judge.cached,
                images_per_second=speed,
            )
            parts.append((found, analysis))
        result = AuditResult.of_all([found for found, _ in parts])
        # The journals outlive a failure to write these, so no work is lost.
        if asked.csv is not None:
            write_csv(asked.csv, HEADER, chain.from_iterable(csv_rows(*part) for part in parts))
        if asked.report is not None:
            from qmfdist.retention.audit.report import write_report

            write_report(asked.report, result, parts, dataset)
    return result


def _originals(
    dataset: Dataset, plan: Plan, given: Source | None, asked: AuditSettings
) -> tuple[Source | None, _Samples, list[str]]:
    """The source if there is one, each position with its original, and notes."""
    alone: _Samples = ((int(position), None) for position in plan.positions)
    if not asked.originals:
        return None, alone, []
    try:
        found = find_originals(dataset, map(int, plan.positions), given)
        return given or recorded_sources(dataset)[0], chain([next(found)], found), []
    except QmfdistError as error:
        if given or asked.probe or asked.max_drop is not None:
            raise QmfdistError(f"cannot find the originals: {error}") from error
        return None, alone, [f"The originals were not found ({error}). Give --source to compare with them."]


def _shrinking_notes(geometry: Geometry) -> list[str]:
    """Scaling to a model's usual input costs nothing, since the model would do so itself."""
    side = min(geometry.resize or _USUAL_SIDE, geometry.max_side or _USUAL_SIDE)
    if side >= _USUAL_SIDE:
        return []
    return [
        f"The originals were scaled to {side} pixels like the store's images, so the figures leave out what "
        "that costs. `qmfdist tune --sizes` measures it."
    ]


def _match(
    dataset: Dataset, info: ModelInfo, asked: AuditSettings, origin: Source | None, notes: Sequence[str]
) -> LabelMatch:
    """The store's labels as the model's classes. Fails now if the model could not give what is asked."""
    used = np.unique(dataset.labels)
    labels = match_labels(dataset.classes, used[used >= 0].tolist(), info)
    if asked.probe:
        return labels if labels.indices else replace(labels, note=None)
    if asked.max_drop is not None:
        require_classifier(info)
    if not origin and not labels.indices:
        reasons = " ".join([*notes, labels.note or "The store has no labels."])
        raise QmfdistError(f"there is nothing to measure with neither originals nor labels. {reasons}")
    return labels


def _score(
    cluster: Cluster,
    scorer: Scorer,
    judges: Sequence[_Judge],
    samples: _Samples,
    plan: Plan,
    cache: OutputCache,
    progress: _Progress,
) -> tuple[int, float | None]:
    """Fill the journals. Gives the number of images that they had already, and the others' speed."""

    def is_done(position: int) -> bool:
        return all(position in judge.journal for judge in judges)

    def batch(chosen: Sequence[tuple[int, Item | None]]) -> Batch:
        known = [[cache.get(judge.info, item) for _, item in chosen] for judge in judges]
        return Batch(chosen, [judge.journal.floor() for judge in judges], known)

    fewest = min((judge.journal for judge in judges), key=len)
    resumed = done = sum(is_done(row.position) for row in fewest.rows())
    waiting = (sample for sample in samples if not is_done(sample[0]))
    batches = map(batch, iter(lambda: list(islice(waiting, judges[0].info.task_size)), []))
    progress("auditing", done, len(plan.positions), resumed)
    started = time.perf_counter()
    for task, results in cluster.map_unordered(scorer, batches):
        for judge, scored in zip(judges, results, strict=True):
            judge.journal.add(scored, plan.needs_embeddings)
            for (_, item), each in zip(task.samples, scored, strict=True):
                if item and each.original:
                    cache.keep(judge.info, item, each.original)
                    judge.cached += each.original.reused
        done += len(task.samples)
        progress("auditing", done, len(plan.positions), resumed)
    return resumed, (done - resumed) / (time.perf_counter() - started) if done > resumed else None
