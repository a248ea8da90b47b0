"""Tuning, on the driver: the smallest store that keeps every model's accuracy within a budget."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from qmfdist.cluster.client import connect
from qmfdist.cluster.settings import ClusterSettings
from qmfdist.codecs import DEFAULT_CODEC, get_codec
from qmfdist.codecs.settings import CodecSettings
from qmfdist.errors import UsageError
from qmfdist.jobs.images import Images
from qmfdist.jobs.sampling import pick
from qmfdist.jobs.scale import with_range
from qmfdist.models.classifier import describe_classifiers
from qmfdist.models.restoration import chosen_restorer
from qmfdist.retention.budget import check_budget, too_few
from qmfdist.retention.cache import open_cache
from qmfdist.retention.intervals import Change
from qmfdist.retention.labels import require_classifier
from qmfdist.retention.settings import TuneSettings
from qmfdist.retention.splits import count_splits, mixing_notes
from qmfdist.retention.tune.gauges import Frozen, Outcome, Probing, Score
from qmfdist.retention.tune.result import ModelCost, Trial, TuneProbe, TuneResult, compress_command
from qmfdist.retention.tune.samples import Samples
from qmfdist.retention.tune.search import Setting, cheapest_first, lowest_within, margin, rising
from qmfdist.retention.tune.trial import IMAGE_SECONDS, Fold, Predictor, Runner
from qmfdist.sources import Geometry, Source


@dataclass
class _Tuning:
    """The trials, and the choice among them."""

    gauge: Frozen | Probing
    steps: Sequence[float]
    budget: float
    search: Fold
    confirmations: Sequence[Fold]
    searched: dict[Setting, Outcome] = field(default_factory=dict)
    confirmed: list[Outcome] = field(default_factory=list)

    def on_search(self, size: int | None, quality: float) -> Outcome:
        if (setting := Setting(size, quality)) not in self.searched:
            self.searched[setting] = self.gauge.attempt(self.search, setting)
        return self.searched[setting]

    def lowest(self, size: int | None) -> int:
        """The first step that the search passes at this size."""

        def worst_change(quality: float) -> Change:
            return max((score.change for score in self.on_search(size, quality).scores), key=margin)

        return lowest_within(self.steps, worst_change, self.budget)

    def confirm(self, starts: dict[int | None, int]) -> Fold:
        """Try the settings from each size's start, the smallest first, until one holds. Gives its images."""
        ladders = [
            [Setting(size, each) for each in rising(self.steps, start)] for size, start in starts.items()
        ]
        for failures, setting in enumerate(cheapest_first(ladders, self._promise)):
            # Images that a setting failed on have steered the choice, so the next gets fresh ones.
            fold = self.confirmations[min(failures, len(self.confirmations) - 1)]
            self.confirmed.append(self.gauge.attempt(fold, setting))
            if self.holds(self.confirmed[-1]):
                break
        return fold

    def holds(self, outcome: Outcome) -> bool:
        return all(score.change.within(self.budget) for score in outcome.scores)

    def _promise(self, setting: Setting) -> tuple[bool, float]:
        """Whether the search found it over the budget, and its bytes as its size's trials suggest."""
        tried = (
            each for each in (*self.searched.values(), *self.confirmed) if each.setting.size == setting.size
        )
        qualities, sizes = np.array(sorted((each.setting.quality, each.rate.image_bytes) for each in tried)).T
        failed = setting in self.searched and not self.holds(self.searched[setting])
        return failed, float(np.interp(setting.quality, qualities, np.log(sizes)))


def run_tune(
    source: Source,
    geometry: Geometry,
    codec: CodecSettings,
    asked: TuneSettings,
    where: ClusterSettings,
    progress: Callable[[str, int, int], None],
) -> TuneResult:
    """Search on half of a sample, and confirm on the other half."""
    budget, name = check_budget(asked.max_drop), codec.name or DEFAULT_CODEC
    encoder = get_codec(name, **codec.options)
    if codec.options.get("rank") is not None:
        raise UsageError("a fixed rank leaves no quality to tune")
    if asked.sizes and geometry != geometry.unscaled():
        raise UsageError("--sizes chooses the size, so it excludes --resize, --crop and --max-side")
    for size in asked.sizes:
        replace(geometry, resize=size)  # refuses one that is too large
    restorer = chosen_restorer(asked.restore, name, asked.classifiers[0].device)
    listing = source.scan()
    samples = Samples.draw(source, listing, asked)
    notes = list(listing.notes)

    with connect(where) as cluster:
        models = describe_classifiers(asked.classifiers, cluster)
        for info in () if asked.probe else models:
            require_classifier(info)
        # The range is that of all splits, as `compress` will choose it.
        loading = with_range(cluster, Images(source, geometry, IMAGE_SECONDS), listing)
        predictor = Predictor(source, loading, encoder, asked.classifiers, restorer, whole=bool(asked.sizes))
        with open_cache(asked.cache, loading) as cache:
            runner = Runner(predictor, cluster, models, cache, asked.probe, progress)
            search = Fold(pick(listing, samples.search), "search", runner)
            confirmations = [
                Fold(pick(listing, part), "confirmation", runner) for part in samples.confirmations
            ]
            first, probe = (search, confirmations[0]), None
            if division := samples.division:
                fit = Fold(pick(listing, division.fit.tolist()), "the probe's fit", runner)
                gauge: Frozen | Probing = Probing(fit, models, first)
                probe = TuneProbe(division.fitted_on, division.tested_on, len(fit.originals))
                notes += division.notes
            else:
                gauge = Frozen(listing, models, first)
            tuning = _Tuning(gauge, encoder.steps() or range(101), budget, search, confirmations)
            starts = {size: tuning.lowest(size) for size in asked.sizes or [None]}
            frontier = [tuning.on_search(size, tuning.steps[starts[size]]) for size in asked.sizes]
            fold = tuning.confirm(starts)

    outcome = tuning.confirmed[-1]
    within, worst = tuning.holds(outcome), _worst(outcome, budget)
    notes += [*(note for info in models for note in info.notes), *gauge.notes, *_remarks(tuning, outcome)]
    confirmed, needed = all(score.change.interval[1] <= budget for score in outcome.scores), None
    if within and not confirmed:
        needed, note = _shortfall(outcome, budget, len(fold.items), samples)
        notes.append(note)
    if restorer:
        notes.append("The budget holds with the restoration filter: apply it whenever the store is read.")
    splits = count_splits(answer.item.split for answer in (*gauge.counted(search), *gauge.counted(fold)))
    notes += [*mixing_notes(splits, "tune"), *_skipping_notes(runner.skipped)]
    size, quality = outcome.setting
    chosen = replace(geometry, resize=size) if size else geometry
    trial = partial(_trial, budget=budget, images=len(listing))
    last = trial("confirmation", outcome)
    result = TuneResult(
        source=str(source),
        codec=name,
        quality=quality,
        size=size,
        restore=restorer is not None,
        model=worst.model,
        device=models[0].device,
        precision=models[0].precision,
        max_drop=asked.max_drop,
        measure=worst.measure,
        drop=last.drop,
        drop_interval=last.drop_interval,
        models=last.models,
        probe=probe,
        within_budget=within,
        confirmed=confirmed,
        images_needed=needed,
        images=len(listing),
        search_images=len(gauge.counted(search)),
        confirmation_images=outcome.images,
        splits=splits,
        bpp=last.bpp,
        source_bytes=listing.total_bytes,
        projected_bytes=last.projected_bytes,
        command=compress_command(source, chosen, name, codec.options, quality, where.scheduler)
        if within
        else None,
        trials=(
            *(trial("search", each) for each in tuning.searched.values()),
            *(trial("confirmation", each) for each in tuning.confirmed),
        ),
        frontier=tuple(trial("search", each) for each in frontier),
        notes=tuple(notes),
    )
    if asked.report is not None:
        from qmfdist.retention.tune.report import write_report

        write_report(asked.report, result)
    return result


def _worst(outcome: Outcome, budget: float) -> Score:
    """One over the budget, or else the one that may lose most."""
    return max(outcome.scores, key=lambda score: (not score.change.within(budget), score.change.interval[1]))


def _trial(stage: str, outcome: Outcome, budget: float, images: int) -> Trial:
    worst = _worst(outcome, budget).change
    return Trial(
        stage=stage,
        quality=outcome.setting.quality,
        size=outcome.setting.size,
        bpp=outcome.rate.bpp,
        projected_bytes=round(outcome.rate.image_bytes * images),
        images=int(worst.images),
        drop=worst.drop,
        drop_interval=worst.interval,
        within_budget=worst.within(budget),
        models=tuple(
            ModelCost(model, measure, int(change.images), original, change.drop, change.interval)
            for model, measure, change, original in outcome.scores
        ),
    )


def _remarks(tuning: _Tuning, outcome: Outcome) -> list[str]:
    notes, failures = [], len(tuning.confirmed) - 1
    if failures and tuning.holds(outcome):
        first = tuning.confirmed[0].setting
        other = "A higher one" if first.size == outcome.setting.size else "Another size"
        again = " on the same images, so the interval is a little optimistic" * (
            failures >= len(tuning.confirmations)
        )
        notes.append(f"{str(first).capitalize()} failed its confirmation. {other} passed{again}.")
    if outcome.setting.size and outcome.rate.enlarged:
        notes.append(
            f"A short side of {outcome.setting.size} enlarges {outcome.rate.enlarged:.0%} of the images."
        )
    return notes


def _skipping_notes(skipped: dict[str, str]) -> list[str]:
    if not skipped:
        return []
    name, cause = next(iter(skipped.items()))
    return [f"Left out, since they cannot be read or encoded: {len(skipped):,}, such as {name}: {cause}."]


def _shortfall(outcome: Outcome, budget: float, drawn: int, samples: Samples) -> tuple[int | None, str]:
    """The `limit` that would settle it for all models, given that `drawn` images gave this, and a note."""
    change = max(
        (score.change for score in outcome.scores), key=lambda each: each.images_needed(budget) or math.inf
    )
    needed = change.images_needed(budget)
    note = too_few(int(change.images), needed, budget)
    if needed is None:
        return None, note
    tested = 2 * math.ceil(needed * drawn / change.images)
    limit = 2 * tested if samples.division else tested  # a probe is fitted on as many again
    if tested > samples.available:
        has = f"the source has {samples.available:,}" + " to test on" * bool(samples.division)
        return limit, f"{note} With as many to search on that is {tested:,}, and {has}."
    return limit, f"{note} Tune again with --limit {limit} or more."
