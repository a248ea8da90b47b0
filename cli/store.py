"""`qmfdist info`, `verify` and `extract`."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from qmfdist.cluster.settings import ClusterSettings
from qmfdist.storage.outputs import check_writable

from . import options as shared
from .classifier import RestoreWeights
from .compress import describe_fit, describe_saving
from .output import ExitCode, format_bytes, plain, print_fields, print_json, print_note
from .progress import Meter, resumable
from .understood import understood

if TYPE_CHECKING:
    from qmfdist.jobs.verify import Damage


def info(
    store: shared.Store,
    report: Annotated[
        Path | None,
        Option("--report", metavar="FILE.html", help="Write a page of samples with their labels and fields."),
    ] = None,
    storage_option: shared.StorageOptions = None,
    as_json: shared.Json = False,
) -> None:
    """Describe a store, and list the images that it skipped."""
    from qmfdist.jobs.compress.summary import describe
    from qmfdist.store.reader import open_store

    check_writable(report)
    dataset = open_store(store, shared.storage_options(storage_option))
    facts = describe(dataset)
    if report:
        from qmfdist.overview.of_store import write_store_page

        write_store_page(dataset, report)
        print_note(f"Wrote {report}")
    if as_json:
        print_json(facts)
        return
    print_fields(
        {
            "store": facts["store"],
            "source": ", ".join(facts["sources"]),
            "images": f"{facts['images']:,}",
        },
        understood(facts),
        {
            "codec": f"{facts['codec']}, quality {facts['quality']:.4g}",
            "options": _pairs(facts["options"]),
            "fit": describe_fit(facts["fit"]),
            "geometry": _pairs(facts["geometry"]),
            "bytes in": format_bytes(facts["bytes_in"]),
            "bytes out": describe_saving(facts),
            "bytes of fields": format_bytes(facts["field_bytes"]) if facts["fields"] else None,
            "bpp": f"{facts['bpp']:.3f}",
            "shards": f"{facts['shards']:,}",
            "skipped": f"{facts['skipped']:,}",
        },
    )
    for skip in facts["skipped_images"]:
        print(plain(f"  {skip['name']}: {skip['cause']}"))
    for note in facts["notes"]:
        print_note(note)


def _pairs(values: dict[str, Any]) -> str | None:
    return ", ".join(f"{key}={value}" for key, value in values.items() if value is not None) or None


def verify(
    store: shared.Store,
    workers: Annotated[
        int | None, Option("--workers", metavar="N", min=1, help="Use N processes instead of threads.")
    ] = None,
    scheduler: shared.Scheduler = None,
    storage_option: shared.StorageOptions = None,
    as_json: shared.Json = False,
) -> None:
    """Check every byte of a store, and name the damaged or missing samples."""
    from qmfdist.jobs.verify import record_to_check
    from qmfdist.jobs.verify import verify as check
    from qmfdist.store.files import Files
    from qmfdist.store.reader import finished_totals

    files = Files(store, shared.storage_options(storage_option))
    record = record_to_check(files)
    totals = finished_totals(files, record)
    damage: list[Damage] = []
    with ExitStack() as stack:
        run = None
        if workers or scheduler:
            from qmfdist.cluster.client import connect

            run = stack.enter_context(connect(ClusterSettings(workers, scheduler))).map
        meter = stack.enter_context(Meter())
        for done, found in enumerate(check(files, record, run)):
            damage += found
            meter("checking shards", done, totals.shards)

    lost = sum(len(each.indices or each.names) for each in damage)
    if as_json:
        problems = [asdict(each) | {"indices": list(each.indices)} for each in damage]
        print_json({"ok": not damage, "images": totals.images, "damaged": lost, "problems": problems})
    elif damage:
        for each in damage:
            _print_damage(each)
        print_note(
            f"{lost:,} of {totals.images:,} samples are damaged; `qmfdist compress --repair` mends the store."
        )
    else:
        print(f"All {totals.images:,} images in {totals.shards:,} shards are intact.")
    if damage:
        raise typer.Exit(ExitCode.FAILED)


def _print_damage(damage: Damage) -> None:
    whole = (
        f": samples {damage.indices[0]} to {damage.indices[-1]}"
        if damage.indices and not damage.names
        else ""
    )
    print(f"{damage.file} {damage.problem}{whole}")
    for position, name in enumerate(damage.names):
        print(plain(f"  sample {damage.indices[position]}: {name}" if damage.indices else f"  {name}"))


def extract(
    store: shared.Store,
    folder: Annotated[str, Argument(metavar="DIR", help="A local folder for the files.")],
    split: shared.Split = None,
    as_source: Annotated[
        bool,
        Option("--as-source", help="Write the whole dataset, under its own names and image formats."),
    ] = False,
    restore: shared.Restore = False,
    restore_weights: RestoreWeights = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace files that have other content.")] = False,
    storage_option: shared.StorageOptions = None,
    as_json: shared.Json = False,
) -> None:
    """Decode a store into a folder of PNG files, or back into the form of its source."""
    from qmfdist.jobs.extract.images import extract as extract_images
    from qmfdist.jobs.extract.source import extract_as_source
    from qmfdist.store.reader import open_store

    dataset = open_store(store, shared.storage_options(storage_option), split=split)
    write = extract_as_source if as_source else extract_images
    restorer = None
    if restore := restore or restore_weights is not None:
        from qmfdist.models.restoration import load_restorer

        restorer = partial(
            load_restorer(dataset.record.settings.codec, restore_weights), quality=dataset.record.quality
        )
    with resumable(), Meter() as meter:
        meter("extracting", 0, len(dataset))
        done = write(
            dataset,
            folder,
            overwrite=overwrite,
            restore=restorer,
            progress=lambda images: meter("extracting", images, len(dataset)),
        )
    for note in done.notes:
        print_note(note)
    if as_json:
        print_json({"folder": folder, "restored": restore} | asdict(done))
    else:
        others = done.files - done.images
        more = f" and {others:,} other file{'s' * (others > 1)}" * (others > 0)
        print(plain(f"Wrote {done.images:,} images{more} to {folder}{', restored' * restore}."))
