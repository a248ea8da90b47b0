"""Loading a classifier from a file: a program of `torch.export.save`, or a pickle if that is asked for."""

import io
import json
import zipfile
from dataclasses import dataclass

import torch
from torch import nn

from qmfdist.errors import QmfdistError

_NATIVE_CODE = (".so", ".dll", ".pyd", ".dylib")
_LINEAR_INPUT = {torch.ops.aten.linear.default: 0, torch.ops.aten.addmm.default: 1}


class Embedding(nn.Identity):
    """Marks the input of a program's last linear operation: programs have no layers to hook."""


class Scores(nn.Identity):
    """Marks its output."""


@dataclass(frozen=True)
class Program:
    module: nn.Module
    batch: int | None = None
    """The batch size, where the program takes only one."""
    height: int = 224
    width: int = 224


def load_program(path: str, trust_code: bool) -> Program:
    try:
        if not path.endswith(".pt2"):
            return _load_pickle(path, trust_code)
        if not trust_code and (member := _pickled_member(path)):
            raise QmfdistError(f"{path} holds a pickle or native code ({member}); --trust-code loads it")
        program = torch.export.load(path)
        module = program.module()
        inputs = [node for node in module.graph.nodes if node.op == "placeholder"]
        shapes = [tuple(node.meta["val"].shape) for node in inputs]
    except QmfdistError:
        raise
    except Exception as error:  # torch raises many kinds
        raise QmfdistError(f"cannot load the model {path}: {error}") from error
    if len(shapes) != 1 or len(shapes[0]) != 4:
        raise QmfdistError(f"{path} must take one N×3×H×W tensor, not inputs of shapes {shapes}")
    _mark_embedding(module)
    batch, _, height, width = (size if isinstance(size, int) else None for size in shapes[0])
    return Program(module, batch, height or 224, width or 224)


def _load_pickle(path: str, trust_code: bool) -> Program:
    if not trust_code:
        raise QmfdistError(
            f"{path} is not an exported program (.pt2), and loading a pickle runs the code in it. "
            "Save the model with torch.export.save, or pass --trust-code"
        )
    module = torch.load(path, map_location="cpu", weights_only=False)
    if not isinstance(module, nn.Module):
        raise QmfdistError(f"{path} holds a {type(module).__name__}, not a whole model")
    return Program(module)


def _pickled_member(path: str) -> str | None:
    """A part of the archive for which `torch.export.load` would unpickle more than plain tensors."""
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            name = member.filename.lower()
            if name.endswith(_NATIVE_CODE) or "aotinductor" in name or "_obj_" in name.rpartition("/")[2]:
                return member.filename
            if name.endswith(("_weights_config.json", "_constants_config.json")):
                if any(entry["use_pickle"] for entry in json.loads(archive.read(member))["config"].values()):
                    return member.filename
            elif name.endswith((".pt", "state_dict.json", "constants.json")) and member.file_size:
                try:
                    torch.load(io.BytesIO(archive.read(member)), map_location="cpu", weights_only=True)
                except Exception:
                    return member.filename
    return None


def _mark_embedding(module: torch.fx.GraphModule) -> None:
    linear = [node for node in module.graph.nodes if node.target in _LINEAR_INPUT]
    if linear:
        last, position = linear[-1], _LINEAR_INPUT[linear[-1].target]
        module.add_submodule("qmfdist_embedding", Embedding())
        with module.graph.inserting_before(last):
            last.update_arg(position, module.graph.call_module("qmfdist_embedding", (last.args[position],)))
        module.add_submodule("qmfdist_scores", Scores())
        with module.graph.inserting_after(last):
            scores = module.graph.call_module("qmfdist_scores", (last,))
        last.replace_all_uses_with(scores, delete_user_cb=lambda user: user is not scores)
        module.recompile()
