"""What each release promised, and how to observe the same of the present code.

`VERSION.json` is the public surface as that release had it. It is never edited: the next release adds a file
of its own, and the tests hold the code to all of them, so the surface can only grow.
"""

import csv
import inspect
import json
import pkgutil
import shlex
import shutil
from pathlib import Path

import pytest
from stores import command, flip, write_photos

HERE = Path(__file__).parent
GOLDEN = HERE.parent / "golden"
RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(HERE.glob("*.json"))}


def promised(section):
    """Parametrize a test with each `name` and `promise` that any release has in this section."""
    cases = [
        pytest.param(name, promise, id=f"{version}-{name}")
        for version, release in RELEASES.items()
        for name, promise in release[section].items()
    ]
    return pytest.mark.parametrize(("name", "promise"), cases)


def lacking(promise, found):
    """The entries of `promise` that `found` lacks or has otherwise."""
    return {key: value for key, value in promise.items() if key not in found or found[key] != value}


def resolve(name):
    """The object of a dotted name. `Dataset` stands for what `qmfdist.open` returns."""
    if name.startswith("Dataset."):
        return getattr(resolve("qmfdist:open")(GOLDEN / "store-v1-qmf.zarr"), name.partition(".")[2])
    return pkgutil.resolve_name(name)


def signature(function):
    found = {"positional": [], "keywords": [], "defaults": {}, "required": []}
    for name, each in inspect.signature(function).parameters.items():
        if name == "self" or each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            continue
        if each.kind is not each.KEYWORD_ONLY:
            found["positional"].append(name)
        if each.kind is not each.POSITIONAL_ONLY:
            found["keywords"].append(name)
        if each.default is each.empty:
            found["required"].append(name)
        elif not callable(each.default):
            found["defaults"][name] = each.default
    return found


def parameters(name):
    from typer.main import get_command

    from qmfdist_cli.main import app

    return get_command(app).commands[name].params


def syntax(name):
    """A command's arguments, each flag's form, the parser's defaults, and what it requires."""
    found = {"arguments": 0, "flags": {}, "defaults": {}, "required": []}
    for each in parameters(name):
        if each.param_type_name == "argument":
            found["arguments"] += 1
            found["required"] += [f"argument {found['arguments']}"] * each.required
            continue
        for flag in each.opts + each.secondary_opts:
            found["flags"][flag] = "switch" if each.is_flag else "values" if each.multiple else "value"
        found["required"] += each.opts[:1] * each.required
        if each.default is not None and not each.is_flag:
            found["defaults"][each.opts[0]] = json.loads(json.dumps(each.default))
    return found


def keys(value, path=""):
    """Each path in a JSON value, such as `problems[].file`, with its JSON type."""
    kinds = {dict: "object", list: "array", str: "string", bool: "boolean", int: "number", float: "number"}
    found = {path: kinds.get(type(value), "null")} if path else {}
    children = []
    if isinstance(value, dict):
        children = [(f"{path}.{key}".lstrip("."), child) for key, child in value.items()]
    elif isinstance(value, list):
        children = [(f"{path}[]", child) for child in value]
    for place, child in children:
        found |= {key: kind for key, kind in keys(child, place).items() if kind != "null" or key not in found}
    return found


def lay_out(folder):
    """The files that the command lines of the releases name."""
    import qmfdist

    write_photos(folder / "photos", 6)
    write_photos(folder / "flawed", 3)
    (folder / "flawed/cat/broken.png").write_bytes(b"no image")
    shutil.copy(folder / "photos/cat/0000.png", folder / "photo.png")
    for name in ("qmf", "jpeg", "fitted", "unfinished"):
        shutil.copytree(GOLDEN / f"store-v1-{name}.zarr", folder / f"{name}.zarr")
    (folder / "photo.qmf").write_bytes(qmfdist.open(folder / "qmf.zarr").encoded(0))
    flip(shutil.copytree(folder / "qmf.zarr", folder / "damaged.zarr") / "shards/0/c.0", 20)


def run(capsys, promise, **places):
    """Run a command line in the present folder: its exit code, JSON keys, and the files that it wrote."""
    code, out, err = command(capsys, *shlex.split(promise["line"].format(**places)))
    found = {"exit": int(code or 0), "keys": keys(out) if isinstance(out, dict) else {}, "files": {}}
    for name in promise.get("files", {}):
        path = Path(name)
        assert path.is_file(), err
        found["files"][name] = []
        if path.suffix == ".csv":
            found["files"][name] = next(csv.reader(path.read_text("utf-8-sig").splitlines()))
        elif path.suffix == ".json":
            found["files"][name] = list(json.loads(path.read_text()))
    return found, err


def check_run(capsys, promise, **places):
    found, err = run(capsys, promise, **places)
    assert found["exit"] == promise["exit"], err
    # A key that was null in the release may hold anything.
    expected = {
        key: found["keys"].get(key, kind) if kind == "null" else kind for key, kind in promise["keys"].items()
    }
    assert not lacking(expected, found["keys"])
    for name, columns in promise["files"].items():
        assert set(columns) <= set(found["files"][name]), name
