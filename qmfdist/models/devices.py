"""Where torch runs, and in which precisions it can."""

import torch

from qmfdist.errors import UsageError


def choose_device(name: str) -> torch.device:
    """`auto` is CUDA where there is one, and otherwise the processor."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).cpu()
    except Exception as error:  # each missing backend raises a kind of its own
        cause = str(error).splitlines()[0]
        raise UsageError(
            f"cannot use the device {name!r}: {cause}. Choose auto, cpu, cuda or cuda:N"
        ) from error
    return device


def supports(device: torch.device, dtype: torch.dtype) -> bool:
    """Whether the device has instructions for a floating-point type."""
    if dtype == torch.float32:
        return True
    if device.type == "cpu":
        if not torch.backends.mkldnn.is_available():  # type: ignore[no-untyped-call]
            return False
        mkldnn = torch.ops.mkldnn
        check = (
            mkldnn._is_mkldnn_bf16_supported if dtype == torch.bfloat16 else mkldnn._is_mkldnn_fp16_supported
        )
        return bool(check())
    return dtype == torch.float16 or device.type != "cuda" or torch.cuda.is_bf16_supported()
