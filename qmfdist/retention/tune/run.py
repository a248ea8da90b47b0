"""Tuning, on the driver: the lowest quality that keeps a classifier's accuracy within a budget."""

import math
from array import array
from collections.abc import Callable, Sequence

from qmfdist.cluster.client import connect
from qmfdist.cluster.settings import ClusterSettings
from qmfdist.codecs import DEFAULT_CODEC, get_codec
from qmfdist.codecs.settings import CodecSettings
from qmfdist.errors import QmfdistError, UsageError
from qmfdist.jobs.images import Images
from qmfdist.jobs.sampling import pick, sample_indices
from qmfdist.jobs.scale import with_range
from qmfdist.models.classifier import ModelInfo, describe_classifier
from qmfdist.models.restoration import chosen_restorer
from qmfdist.retention.budget import check_budget, too_few
from qmfdist.retention.intervals import Change
from qmfdist.retention.labels import at_chance, chance_note, match_labels
from qmfdist.retention.settings import TuneSettings
from qmfdist.retention.splits import count_splits, mixing_notes
from qmfdist.retention.tune.result import Trial, TuneResult, compress_command
from qmfdist.retention.tune.search import lowest_within, rising
from qmfdist.retention.tune.trial import IMAGE_SECONDS, Fold, Outcome, Predictor
from qmfdist.sources import Geometry, Listing, Source

_CONFIRMATIONS = 6
_INDEX_BYTES = 32  # what a store adds to an image, beside its name


def run_tune(
    source: Source,
    geometry: Geometry,
    codec: CodecSettings,
    asked: TuneSettings,
    where: ClusterSettings,
    progress: Callable[[str, int, int], None],
) -> TuneResult:
    """Search on half of a sample, and confirm on the other half."""
    budget, classifier = check_budget(asked.max_drop), asked.classifier
    name = codec.name or DEFAULT_CODEC
    encoder = get_codec(name, **codec.options)
    if codec.options.get("rank") is not None:
        raise UsageError("a fixed rank leaves no quality to tune")
    restorer = chosen_restorer(asked.restore, name, classifier.device)
    listing = source.scan()
    pool = _of_split(source, listing, asked.split)
    if len(pool) < 2:
        what = source if asked.split is None else f"the split {asked.split} of {source}"
        raise QmfdistError(f"{what} has one image; tuning needs some to search on and others to confirm")

    with connect(where) as cluster:
        info = describe_classifier(classifier, cluster)
        # The range is that of all splits, as `compress` will choose it.
        loading = with_range(cluster, Images(source, geometry, IMAGE_SECONDS), listing)
        predictor = Predictor(source, loading, encoder, classifier, restorer)
        search, *confirmations = (
            Fold(
                pick(listing, [pool[place] for place in part]),
                "confirmation" if i else "search",
                predictor,
                cluster,
                info.task_size,
                progress,
            )
            for i, part in enumerate(_parts(len(pool), asked.limit, asked.seed))
        )
        targets, notes = _usable_labels(listing, info, search, confirmations[0])
        trials: list[Trial] = []

        def attempt(fold: Fold, quality: float) -> Outcome:
            outcome = fold.attempt(quality, targets)
            change, bpp = outcome.change, 8 * outcome.bytes / outcome.pixels
            trials.append(Trial(fold.purpose, quality, bpp, int(change.images), change.drop, change.interval))
            return outcome

        steps = encoder.steps() or range(101)
        start = lowest_within(steps, lambda quality: attempt(search, quality).change, budget)
        for failures, quality in enumerate(rising(steps, start)):
            # Images that a quality failed on have steered the choice, so the next gets fresh ones.
            fold = confirmations[min(failures, len(confirmations) - 1)]
            outcome = attempt(fold, quality)
            if outcome.change.within(budget):
                break

    change, within = outcome.change, outcome.change.within(budget)
    if failures and within:
        again = " on the same images, so the interval is a little optimistic" * (
            failures >= len(confirmations)
        )
        notes.append(f"Quality {steps[start]:g} failed its confirmation. A higher one passed{again}.")
    confirmed, needed = change.interval[1] <= budget, None
    if within and not confirmed:
        needed, note = _shortfall(change, budget, len(fold.items), len(pool))
        notes.append(note)
    if restorer:
        notes.append("The budget holds with the restoration filter: apply it whenever the store is read.")
    splits = count_splits(answer.item.split for answer in (*search.originals, *fold.originals))
    notes += mixing_notes(splits, "tune")
    index = sum(len(item.name) + _INDEX_BYTES for item in fold.items)
    return TuneResult(
        source=str(source),
        codec=name,
        quality=quality,
        restore=restorer is not None,
        model=info.name,
        device=info.device,
        precision=info.precision,
        max_drop=asked.max_drop,
        measure="top1" if targets else "disagreement",
        drop=change.drop,
        drop_interval=change.interval,
        within_budget=within,
        confirmed=confirmed,
        images_needed=needed,
        images=len(listing),
        search_images=len(search.originals),
        confirmation_images=outcome.images,
        splits=splits,
        bpp=trials[-1].bpp,
        source_bytes=listing.total_bytes,
        projected_bytes=round((outcome.bytes + index) * len(listing) / len(fold.items)),
        command=compress_command(source, geometry, name, codec.options, quality, where.scheduler)
        if within
        else None,
        trials=tuple(trials),
        notes=tuple(notes),
    )


def _of_split(source: Source, listing: Listing, split: str | None) -> Sequence[int]:
    """The indices of the items that the sample is drawn from."""
    if split is None:
        return range(len(listing))
    if split not in listing.splits:
        choices = f"its splits are {', '.join(listing.splits)}" if listing.splits else "it has none"
        raise UsageError(f"{source} has no split {split!r}; {choices}")
    return array("q", (index for index, item in enumerate(listing) if item.split == split))


def _parts(images: int, limit: int, seed: int) -> list[list[int]]:
    """Disjoint samples: one to search on, one to confirm on, and spare ones where the source has enough."""
    searched = min(limit, images) // 2
    size = min(limit, images) - searched
    drawn = sample_indices(images, searched + _CONFIRMATIONS * size, seed)
    starts = range(searched, len(drawn) - size + 1, size)
    return [drawn[:searched], *(drawn[start : start + size] for start in starts)]


def _usable_labels(listing: Listing, model: ModelInfo, *folds: Fold) -> tuple[dict[int, int], list[str]]:
    """The model's index for each label, or none if the budget must be on disagreement; and why."""
    match = match_labels(listing.classes, listing.label_counts, model)
    notes = [*listing.notes, *filter(None, [match.note])]
    if match.indices and all(fold.labelled(match.indices) for fold in folds):
        right = [
            answer.predicted == target for fold in folds for answer, target in fold.labelled(match.indices)
        ]
        if not at_chance(sum(right), len(right), model.classes):
            return match.indices, notes
        notes.append(chance_note(sum(right), len(right), model))
    return {}, [*notes, "With no usable labels, the budget is on the share of changed predictions."]


def _shortfall(change: Change, budget: float, drawn: int, images: int) -> tuple[int | None, str]:
    """The `limit` that would settle it, given that `drawn` images gave this change, and a note."""
    needed = change.images_needed(budget)
    note = too_few(int(change.images), needed, budget)
    if needed is None:
        return None, note
    limit = 2 * math.ceil(needed * drawn / change.images)
    if limit > images:
        return limit, f"{note} With as many to search on that is {limit:,}, and the source has {images:,}."
    return limit, f"{note} Tune again with --limit {limit} or more."
