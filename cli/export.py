"""`qmfdist export`."""

from dataclasses import asdict
from typing import Annotated

from typer import Argument, Option

from . import options
from .output import format_bytes, print_fields, print_json, print_note
from .progress import Meter


def export(
    store: options.Store,
    destination: Annotated[str, Argument(metavar="DEST", help="The folder to write: a path or a URL.")],
    to: Annotated[
        str | None,
        Option("--to", metavar="NAME", help="webdataset, or parquet for Hugging Face. [default: webdataset]"),
    ] = None,
    split: options.Split = None,
    image_format: Annotated[
        str | None,
        Option(
            "--format",
            metavar="NAME",
            help="The images' format: png or jpeg. [default: a standard codec's own bytes, else png]",
        ),
    ] = None,
    shard_size: Annotated[
        int, Option("--shard-size", metavar="N", min=1, help="Images in each file.")
    ] = 1000,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an earlier export in DEST.")] = False,
    storage_option: options.StorageOptions = None,
    as_json: options.Json = False,
) -> None:
    """Write a store as WebDataset tars or Hugging Face Parquet."""
    from qmfdist.jobs.export.run import export
    from qmfdist.store.reader import open_store

    storage = options.storage_options(storage_option)
    dataset = open_store(store, storage, split=split)
    with Meter() as meter:
        meter("exporting", 0, len(dataset))
        done = export(
            dataset,
            destination,
            to=to,
            image_format=image_format,
            shard_size=shard_size,
            overwrite=overwrite,
            storage_options=storage,
            progress=lambda images: meter("exporting", images, len(dataset)),
        )
    for note in done.notes:
        print_note(note)
    if as_json:
        print_json(asdict(done))
    else:
        tars = done.to == "webdataset"
        print_fields(
            {
                "images": f"{done.images:,} as .{done.extension.replace(';', ', .')}",
                "tars" if tars else "files": f"{done.shards:,}, {format_bytes(done.bytes)}",
                "fields": ", ".join(name for names in done.fields.values() for name in names) or None,
                "attachments": f"{done.attachments:,}" if done.attachments else None,
                "url": done.url,
            },
            [(f"split {name}", f"{each['images']:,} in {each['url']}") for name, each in done.splits.items()],
        )
