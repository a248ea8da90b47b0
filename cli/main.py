"""The `qmfdist` command: its subcommands, and how an error becomes a message and an exit code."""

import atexit
import gc
import os
import sys
import warnings
from importlib import import_module
from io import TextIOWrapper
from typing import Annotated

import typer

import qmfdist
from qmfdist.errors import OverBudget, QmfdistError, UsageError

from .groups import with_groups
from .output import ExitCode, print_error, print_warning

# Each command as (name, module, function), in the order of --help. These modules import nothing heavy.
COMMANDS: list[tuple[str, str, str]] = [
    ("compress", "compress", "compress"),
    ("audit", "audit", "audit"),
    ("tune", "tune", "tune"),
    ("info", "store", "info"),
    ("verify", "store", "verify"),
    ("extract", "store", "extract"),
    ("export", "export", "export"),
    ("train-restore", "restore", "train_restore"),
    ("train-model", "model", "train_model"),
    ("compare", "compare", "compare"),
    ("bench", "bench", "bench"),
    ("encode", "image", "encode"),
    ("decode", "image", "decode"),
    ("factors", "image", "factors"),
]

_YOUNG_OBJECTS = 20_000
"""Between two searches for garbage. Imports and listings make millions, which Python's 700 slows."""

app = typer.Typer(
    name="qmfdist",
    help="Shrink image datasets, and see what that costs a classifier.",
    epilog="Exit codes: 0 done, 1 failed, 2 wrong usage, 3 some images skipped, 4 accuracy budget exceeded.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,  # plain help starts faster, and users' text in a message is never markup
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"qmfdist {qmfdist.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


for _name, _module, _function in COMMANDS:
    app.command(_name)(with_groups(getattr(import_module(f".{_module}", __package__), _function)))


def main(arguments: list[str] | None = None) -> None:
    """Run a command. This always ends in SystemExit."""
    atexit.register(gc.freeze)  # collecting numba's objects on the way out takes a quarter of a second
    gc.set_threshold(_YOUNG_OBJECTS)
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")  # or numpy's idle threads spin, on every core
    if isinstance(sys.stdout, TextIOWrapper):  # an encoding that lacks a character must not lose a result
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print_warning(str(message))
        try:
            app(arguments, prog_name="qmfdist")
        except QmfdistError as error:
            print_error(str(error))
            if isinstance(error, OverBudget):
                sys.exit(ExitCode.OVER_BUDGET)
            sys.exit(ExitCode.USAGE if isinstance(error, UsageError) else ExitCode.FAILED)
        except OSError as error:
            named = error.filename is not None and error.strerror
            print_error(f"{error.filename}: {error.strerror}" if named else str(error))
            sys.exit(ExitCode.FAILED)
