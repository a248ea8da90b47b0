"""An audit as a CSV table: one row for each model and sample."""

from collections.abc import Iterator

from qmfdist.retention.audit.embeddings import COLUMNS, Analysis
from qmfdist.retention.audit.result import AuditResult

HEADER = (
    *("index", "name", "label", "class", "predicted_original", "predicted_decoded"),
    *("predicted_class_original", "predicted_class_decoded", "confidence_original", "confidence_decoded"),
    *("top1_original", "top1_decoded", "top5_original", "top5_decoded", "flipped"),
    *("kl_divergence", "embedding_similarity", "psnr", "ssim", "bytes", "bpp", "restore", "model"),
    *COLUMNS,
)


def csv_rows(result: AuditResult, analysis: Analysis) -> Iterator[list[object]]:
    """Yes and no are 1 and 0."""
    names = analysis.names
    for row in analysis.journal.rows():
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
            *(row.bytes, 8 * row.bytes / row.pixels, int(result.restore), result.model),
            *(analysis.cells[column].get(row.position) for column in COLUMNS),
        ]
        yield [round(cell, 6) if isinstance(cell, float) else cell for cell in cells]
