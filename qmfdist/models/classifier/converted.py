"""A model in ONNX Runtime, which a processor runs faster than torch."""

import io
import logging
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any

import torch
from torch import Tensor, nn

_WEIGHTS = range(1_000_000, 450_000_000)
"""A smaller model gains less than converting it takes. A larger one does not fit ONNX's 2 GB."""
_TOLERANCE = 1e-3


class NotConverted(Exception):
    """The message is the cause."""


def is_worth_converting(model: nn.Module) -> bool:
    return sum(weights.numel() for weights in model.parameters()) in _WEIGHTS


class Converted:
    """Gives what the model gives, for inputs of the examples' shape."""

    def __init__(self, model: nn.Module, examples: Sequence[Tensor], batch: int | None, stock: bool) -> None:
        """`batch` is the model's own, if it is fixed. A `stock` model is of transformers' own code."""
        self.shape, self._batch = examples[0].shape, batch or 1
        checked = torch.stack([examples[place % len(examples)] for place in range(batch or len(examples))])
        try:
            with _quiet(), torch.no_grad():
                runtime = _runtime()
                self._session = _session(runtime, _export(model, checked[: self._batch], stock))
                pairs = list(zip(self(checked), model(checked), strict=True))
        except Exception as error:  # the exporters and the runtime raise many kinds
            raise NotConverted(_first_line(error)) from error
        for ours, theirs in pairs:
            close = (
                ours.shape == theirs.shape and (ours - theirs).abs().max() <= _TOLERANCE * theirs.abs().max()
            )
            if not close:
                raise NotConverted("the converted model gives other outputs")

    def __call__(self, batch: Tensor) -> tuple[Tensor, ...]:
        # One image at a time keeps the activations in the processor's cache.
        parts = [
            self._session.run(None, {"images": part.numpy()}) for part in torch.split(batch, self._batch)
        ]
        return tuple(torch.cat(list(map(torch.from_numpy, each))) for each in zip(*parts, strict=True))


def _runtime() -> Any:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # or it reports to its maker from the moment it loads
    import onnxruntime

    return onnxruntime


def _session(runtime: Any, model: bytes) -> Any:
    options = runtime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    options.log_severity_level = 4
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    return runtime.InferenceSession(model, options, providers=["CPUExecutionProvider"])


def _export(model: nn.Module, example: Tensor, stock: bool) -> bytes:
    """Tracing takes a fifth of the time of `torch.export`, but would freeze a branch on the pixels' values.

    It warns of every branch on a tensor. Those of a stock model are checks of the shape, which is fixed here.
    """
    with suppress(Exception), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", torch.jit.TracerWarning)  # type: ignore[attr-defined]
        file: Any = io.BytesIO()
        torch.onnx.export(model, (example,), file, input_names=["images"], dynamo=False)
        if stock or not any(each.category.__name__ == "TracerWarning" for each in caught):
            return bytes(file.getvalue())
    program: Any = torch.onnx.export(model, (example,), input_names=["images"], dynamo=True, verbose=False)
    return bytes(program.model_proto.SerializeToString())


def _first_line(error: BaseException) -> str:
    while error.__cause__:
        error = error.__cause__
    return (str(error).strip() or type(error).__name__).splitlines()[0][:200].rstrip(". ")


@contextmanager
def _quiet() -> Iterator[None]:
    """Keep the exporters' advice and graphs out of the job's own output."""
    before = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(), redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(before)
