"""From an audit's rows to its figures. The database adds them up, so no row is held here."""

from collections import Counter
from dataclasses import replace
from typing import Any

from qmfdist.errors import QmfdistError
from qmfdist.models.classifier import ModelInfo
from qmfdist.retention.audit.embeddings import Analysis
from qmfdist.retention.audit.journal import Journal
from qmfdist.retention.audit.names import Names
from qmfdist.retention.audit.result import FEW, MOST_CLASSES, AuditResult, Flip, HurtClass
from qmfdist.retention.audit.task import Row
from qmfdist.retention.budget import too_few
from qmfdist.retention.intervals import Change, Proportion
from qmfdist.retention.labels import at_chance, chance_note
from qmfdist.retention.splits import count_splits, mixing_notes
from qmfdist.store.reader import Dataset

MOST_FLIPS = 100

PAIRED = "psnr IS NOT NULL"
FLIPPED = "predicted_original != predicted_decoded"
_RIGHT = {
    "top1": ("(predicted_original = target)", "(predicted_decoded = target)"),
    "top5": ("top5_original", "top5_decoded"),
}


def summarise(analysis: Analysis, dataset: Dataset, model: ModelInfo, **facts: Any) -> AuditResult:
    """`facts` are the fields of the result that the rows do not hold."""
    journal, names, division = analysis.journal, analysis.names, analysis.plan.division
    [(paired,)] = journal.query(f"SELECT COUNT(*) FROM rows WHERE {PAIRED}")
    # Before and after are always of the same images.
    rows = f"rows WHERE {PAIRED if paired else 'TRUE'}"
    [(images, bpp)] = journal.query(f"SELECT COUNT(*), 8.0 * SUM(bytes) / SUM(pixels) FROM {rows}")
    facts |= {"model": model.name, "device": model.device, "precision": model.precision}
    facts |= {"runtime": model.runtime, "embedding": model.embedding}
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
        result = analysis.with_neighbours(_with_likeness(result, journal))
        if model.classes:
            result = _with_agreement(result, journal, names)
    elif not (model.classes or division):
        raise QmfdistError(
            f"{model.name} has no classifier, so it needs the originals, and none is in "
            f"{result.source or 'reach'}; give --source"
        )
    elif result.source:
        result = _noted(result, f"No original of the store's images is in {result.source}; give --source.")
    result = _with_accuracy(result, analysis, model, f"{rows} AND target IS NOT NULL")
    if division:
        result = analysis.with_probe(result, division)
    # The probe keeps its splits apart, but the model's own top-1 does not.
    if result.labelled or not division:
        command = "an audit without --probe" if division else "audit"
        result = replace(result, notes=(*result.notes, *mixing_notes(result.splits, command)))
    if result.max_drop is not None:
        return _with_verdict(result, result.max_drop / 100)
    if (counted := result.probe.test_images if result.probe else result.labelled or images) < FEW:
        kind = "test image" if result.probe else "labelled image" if result.labelled else "image"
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
    notes = list(result.notes)
    if exact:
        notes.append(f"{exact:,} of the {result.images:,} images are stored untouched, and so lose nothing.")
    return replace(result, splits=splits, notes=tuple(notes))


def _with_likeness(result: AuditResult, journal: Journal) -> AuditResult:
    [(similarity, psnr, ssim)] = journal.query(
        "SELECT AVG(embedding_similarity), AVG(psnr), AVG(ssim) FROM rows"
    )
    return replace(result, embedding_similarity=similarity, psnr=psnr, ssim=ssim)


def _with_agreement(result: AuditResult, journal: Journal, names: Names) -> AuditResult:
    [(flipped, kl)] = journal.query(f"SELECT SUM({FLIPPED}), AVG(kl_divergence) FROM rows")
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
    )


def _flip(row: Row, names: Names) -> Flip:
    predictions = names.prediction(row.predicted_original), names.prediction(row.predicted_decoded)
    return Flip(row.position, row.name, names.label(row.label), *predictions, row.kl_divergence or 0.0)


def _with_accuracy(result: AuditResult, analysis: Analysis, model: ModelInfo, rows: str) -> AuditResult:
    journal, names, paired = analysis.journal, analysis.names, result.agreement is not None
    before, after = _RIGHT["top1"]
    [(labelled, correct)] = journal.query(f"SELECT COUNT(*), SUM({before if paired else after}) FROM {rows}")
    if not labelled:
        return result
    if at_chance(correct, labelled, model.classes):
        note = chance_note(correct, labelled, model, "originals" if paired else "decoded images")
        return result if analysis.plan.division else _noted(result, note)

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
    if result.psnr is None:
        raise QmfdistError(f"--max-drop needs the originals, and none is in {result.source}; give --source")
    change: Change = Proportion(result.images, result.flipped or 0)
    if result.probe:
        change = Change(result.probe.test_images, result.probe.lost, result.probe.gained)
    elif result.lost is not None and result.gained is not None:
        change = Change(result.labelled, result.lost, result.gained)
    else:
        result = _noted(result, "With no usable labels, the budget is on the share of changed predictions.")
    if change.within(budget) and change.interval[1] > budget:
        result = _noted(result, too_few(int(change.images), change.images_needed(budget), budget))
    return replace(result, within_budget=change.within(budget))


def _noted(result: AuditResult, note: str) -> AuditResult:
    return replace(result, notes=(*result.notes, note))
