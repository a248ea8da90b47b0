"""From an audit's rows to its figures. The database adds them up, so no row is held here."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from qmfdist.errors import QmfdistError
from qmfdist.models.classifier import ModelInfo
from qmfdist.retention.audit.journal import Journal
from qmfdist.retention.audit.result import FEW, AuditResult, Flip, HurtClass
from qmfdist.retention.audit.task import Row
from qmfdist.retention.budget import too_few
from qmfdist.retention.intervals import Change, Proportion
from qmfdist.retention.labels import at_chance, chance_note, readable_class
from qmfdist.retention.splits import count_splits, mixing_notes
from qmfdist.store.reader import Dataset

MOST_CLASSES = 10
MOST_FLIPS = 100

PAIRED = "predicted_original IS NOT NULL"
FLIPPED = "predicted_original != predicted_decoded"
_RIGHT = {
    "top1": ("(predicted_original = target)", "(predicted_decoded = target)"),
    "top5": ("top5_original", "top5_decoded"),
}

CSV_HEADER = (
    *("index", "name", "label", "class", "predicted_original", "predicted_decoded"),
    *("predicted_class_original", "predicted_class_decoded", "confidence_original", "confidence_decoded"),
    *("top1_original", "top1_decoded", "top5_original", "top5_decoded", "flipped"),
    *("kl_divergence", "embedding_similarity", "psnr", "ssim", "bytes", "bpp", "restore"),
)


@dataclass(frozen=True)
class Names:
    """Class names for people: the store's by label, and the model's by its own index."""

    store: Sequence[str]
    model: Sequence[str]

    def label(self, label: int | None) -> str | None:
        if label is None:
            return None
        return readable_class(self.store[label]) if label < len(self.store) else str(label)

    def prediction(self, index: int | None) -> str:
        return "" if index is None else self.model[index]


def summarise(
    journal: Journal, dataset: Dataset, names: Names, model: ModelInfo, **facts: Any
) -> AuditResult:
    """`facts` are the fields of the result that the rows do not hold."""
    [(paired,)] = journal.query(f"SELECT COUNT(*) FROM rows WHERE {PAIRED}")
    # Before and after are always of the same images.
    rows = f"rows WHERE {PAIRED if paired else 'TRUE'}"
    [(images, bpp)] = journal.query(f"SELECT COUNT(*), 8.0 * SUM(bytes) / SUM(pixels) FROM {rows}")
    facts |= {"model": model.name, "device": model.device, "precision": model.precision}
    result = AuditResult(images=images, bpp=bpp, without_original=len(journal) - images, **facts)
    if dataset.splits or "exact" in dataset.totals.remarks:
        result = _with_origins(result, dataset, journal, PAIRED if paired else "TRUE")
    if result.without_original:
        result = _noted(
            result,
            f"{result.without_original:,} of the {len(journal):,} images are left out: their originals are "
            f"missing from {result.source}, unreadable, or of another size than the stored image.",
        )
    if paired:
        result = _with_agreement(result, journal, names)
    elif result.source:
        result = _noted(result, f"No original of the store's images is in {result.source}; give --source.")
    result = _with_accuracy(result, journal, names, model, f"{rows} AND target IS NOT NULL")
    if result.max_drop is not None:
        return _with_verdict(result, result.max_drop / 100)
    if (counted := result.labelled or images) < FEW:
        kind = "labelled image" if result.labelled else "image"
        few = f"With {counted} {kind}{'s' * (counted > 1)}, each is worth {100 / counted:.0f} points"
        return _noted(result, f"{few}: too few to judge a codec by. That takes some hundreds.")
    return result


def _with_origins(result: AuditResult, dataset: Dataset, journal: Journal, condition: str) -> AuditResult:
    """The splits of the measured images, and how many of them were never compressed."""
    kinds: Counter[str | None] = Counter()
    exact = 0
    for row in journal.rows(f"WHERE {condition} ORDER BY position"):
        shard, position = dataset.locate(row.position)
        table = dataset.table(shard)
        kinds[table.splits[position]] += 1
        exact += table.exact[position]
    splits = count_splits(kinds.elements())
    notes = [*result.notes, *mixing_notes(splits, "audit")]
    if exact:
        notes.append(f"{exact:,} of the {result.images:,} images are stored untouched, and so lose nothing.")
    return replace(result, splits=splits, notes=tuple(notes))


def _with_agreement(result: AuditResult, journal: Journal, names: Names) -> AuditResult:
    means = "AVG(kl_divergence), AVG(embedding_similarity), AVG(psnr), AVG(ssim)"
    [(flipped, kl, similarity, psnr, ssim)] = journal.query(f"SELECT SUM({FLIPPED}), {means} FROM rows")
    agreed = Proportion(result.images, result.images - flipped)
    order = "predicted_original IS target DESC, kl_divergence DESC, position"
    flips = (
        _flip(row, names) for row in journal.rows(f"WHERE {FLIPPED} ORDER BY {order} LIMIT {MOST_FLIPS}")
    )
    return replace(
        result,
        agreement=agreed.drop,
        agreement_interval=agreed.interval,
        flipped=flipped,
        flipped_images=tuple(flips),
        kl_divergence=kl,
        embedding_similarity=similarity,
        psnr=psnr,
        ssim=ssim,
    )


def _flip(row: Row, names: Names) -> Flip:
    predictions = names.prediction(row.predicted_original), names.prediction(row.predicted_decoded)
    return Flip(row.position, row.name, names.label(row.label), *predictions, row.kl_divergence or 0.0)


def _with_accuracy(
    result: AuditResult, journal: Journal, names: Names, model: ModelInfo, rows: str
) -> AuditResult:
    paired = result.agreement is not None
    before, after = _RIGHT["top1"]
    [(labelled, correct)] = journal.query(f"SELECT COUNT(*), SUM({before if paired else after}) FROM {rows}")
    if not labelled:
        return result
    if at_chance(correct, labelled, model.classes):
        return _noted(
            result, chance_note(correct, labelled, model, "originals" if paired else "decoded images")
        )

    figures: dict[str, Any] = {"labelled": labelled}
    for key, (was, now) in _RIGHT.items():
        sums = f"AVG({was}), AVG({now}), SUM({was} > {now}), SUM({was} < {now})"
        [(figures[f"{key}_original"], figures[f"{key}_decoded"], lost, gained)] = journal.query(
            f"SELECT {sums} FROM {rows}"
        )
        if paired:
            change = Change(labelled, lost, gained)
            figures |= {f"{key}_drop": change.drop, f"{key}_drop_interval": change.interval}
            figures = {"lost": lost, "gained": gained} | figures  # top-1's, which come first, stay
    # By images lost, not by share: a class of one image would otherwise always lead.
    net = f"SUM({before} - {after})"
    hurt = journal.query(
        f"SELECT label, COUNT(*), AVG({before}), AVG({after}) FROM {rows} GROUP BY label HAVING {net} > 0 "
        f"ORDER BY {net} DESC, COUNT(*), AVG(kl_divergence) DESC LIMIT {MOST_CLASSES}"
    )
    classes = tuple(HurtClass(names.label(label) or "", *rest) for label, *rest in hurt)
    return replace(result, hurt_classes=classes, **figures)


def _with_verdict(result: AuditResult, budget: float) -> AuditResult:
    if result.flipped is None:
        raise QmfdistError(f"--max-drop needs the originals, and none is in {result.source}; give --source")
    change: Change = Proportion(result.images, result.flipped)
    if result.lost is not None and result.gained is not None:
        change = Change(result.labelled, result.lost, result.gained)
    else:
        result = _noted(result, "With no usable labels, the budget is on the share of changed predictions.")
    if change.within(budget) and change.interval[1] > budget:
        result = _noted(result, too_few(int(change.images), change.images_needed(budget), budget))
    return replace(result, within_budget=change.within(budget))


def _noted(result: AuditResult, note: str) -> AuditResult:
    return replace(result, notes=(*result.notes, note))


def csv_rows(journal: Journal, names: Names, result: AuditResult) -> Iterator[list[object]]:
    """One row for each sample, under CSV_HEADER. Yes and no are 1 and 0."""
    for row in journal.rows():
        predictions = row.predicted_original, row.predicted_decoded
        scored = result.labelled and row.target is not None
        top1 = [int(index == row.target) if scored and index is not None else None for index in predictions]
        top5 = [row.top5_original, row.top5_decoded] if scored else [None, None]
        cells = [
            *(row.position, row.name, row.label, names.label(row.label), *predictions),
            *map(names.prediction, predictions),
            *(row.confidence_original, row.confidence_decoded, *top1, *top5),
            None if row.predicted_original is None else int(row.flipped),
            *(row.kl_divergence, row.embedding_similarity, row.psnr, row.ssim),
            *(row.bytes, 8 * row.bytes / row.pixels, int(result.restore)),
        ]
        yield [round(cell, 6) if isinstance(cell, float) else cell for cell in cells]
