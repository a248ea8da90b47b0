"""What an append or a repair takes from the store, where its command leaves it out."""

import warnings
from dataclasses import replace

from qmfdist.sources import Source
from qmfdist.sources.reading import Reading
from qmfdist.store.record import Record


def as_before(source: Source, old: Record, repairing: bool) -> Source:
    """The source with the label files and the options that were left out, or it would be read another way."""
    recorded = [Source.from_json(part.source) for part in old.parts]
    same = [each for each in recorded if list(each.urls) == source.to_json()["urls"]]
    before = (same or recorded)[-1]
    given, earlier = source.reading.to_json(), before.reading.to_json()
    # What was kept out stays out, also of a source that has moved.
    given["exclude"] = list(dict.fromkeys([*earlier.pop("exclude", ()), *given.get("exclude", ())]))
    other_labels = source.labels and source.to_json()["labels"] != before.labels
    relabelled = other_labels or source.reading.no_labels or source.reading.class_level
    overruled = {*given}
    if relabelled or source.reading.label_column:
        overruled |= {"no_labels", "label_column", "class_level"}
    if given.keys() & {"field", "no_fields"}:
        overruled |= {"field", "no_fields"}
    inherited = {name: value for name, value in earlier.items() if name not in overruled}
    if same or repairing:
        source = replace(source, reading=Reading.of(**inherited, **given))
        if relabelled:
            return source
        return replace(
            source, labels=source.labels or before.labels, label_map=source.label_map or before.label_map
        )
    if before.labels and not (source.labels or relabelled):
        warnings.warn(
            f"the stored labels came from {before.labels}, but with no --labels, "
            f"{source} gives its own, as from its folders",
            stacklevel=4,
        )
    if inherited:
        flags = ", ".join(f"--{name.replace('_', '-')}" for name in inherited)
        warnings.warn(f"{before} was read with {flags}, but {source} is read without", stacklevel=4)
    return replace(source, reading=Reading.of(**given))


def is_open_to_a_range(old: Record) -> bool:
    """Whether the store has no deep images yet, so that an append may still settle their scale."""
    no_deep_images = old.totals is not None and "deep" not in old.totals.remarks
    return old.format > 1 and no_deep_images and "range" not in old.geometry


def takes_range(old: Record, wanted: list[float]) -> bool:
    """Whether a --range that the settings lack agrees with the store all the same."""
    return wanted == old.range or is_open_to_a_range(old)
