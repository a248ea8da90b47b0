"""Loading a Hugging Face classifier or backbone, by its name or from a folder."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from torch import nn

from qmfdist.errors import QmfdistError


def load_pretrained(name: str, trust_code: bool = False, backbone: bool = False) -> tuple[nn.Module, Any]:
    """The model, and its image processor. Without `trust_code`, only safetensors weights are read
    and no code from the model's repository runs. A `backbone` has no classifier on top."""
    import transformers

    if not os.path.isdir(name) and (os.path.isabs(name) or name.startswith(".")):
        raise QmfdistError(f"cannot load the model {name}: there is no such folder on this machine")
    kind = transformers.AutoModel if backbone else transformers.AutoModelForImageClassification
    try:
        with _quiet(transformers.logging):
            model, loading = kind.from_pretrained(
                name,
                trust_remote_code=trust_code,
                use_safetensors=None if trust_code else True,
                output_loading_info=True,
            )
            # Pillow's resampling, with or without torchvision: all workers must see the same pixels.
            pillow = {"use_fast": False} if transformers.__version__.startswith("4.") else {"backend": "pil"}
            processor = None
            with suppress(*([OSError] if _lacks_processor(name) else [])):
                processor = transformers.AutoImageProcessor.from_pretrained(
                    name, trust_remote_code=trust_code, **pillow
                )
    except Exception as error:  # transformers and the hub raise many kinds
        cause = (str(error).strip() or type(error).__name__).splitlines()[0]
        raise QmfdistError(f"cannot load the model {name}: {cause}\n{_advice(name, trust_code)}") from error
    missing = sorted(key for key in loading["missing_keys"] if "num_batches_tracked" not in key)
    if backbone and any(
        key.startswith("pooler.") for key in missing
    ):  # a transformer's tokens serve without it
        model.pooler, missing = None, [key for key in missing if not key.startswith("pooler.")]
    if missing:
        raise QmfdistError(
            f"{name} is not a trained {'model' if backbone else 'image classifier'}: "
            f"it has no weights for {', '.join(missing[:3])}"
        )
    return model, processor


def load_either(name: str, trust_code: bool) -> tuple[nn.Module, Any, bool]:
    """A classifier or else a backbone, its image processor, and whether it is a classifier."""
    try:
        return *load_pretrained(name, trust_code), True
    except QmfdistError:
        if not (kinds := architectures(name)) or any("ImageClassification" in kind for kind in kinds):
            raise
    model, processor = load_pretrained(name, trust_code, backbone=True)
    tower: Any = getattr(model, "vision_model", model)  # CLIP and its kin have one for text too
    if hasattr(tower.config, "mask_ratio"):  # a masked autoencoder would hide patches at random
        tower.config.mask_ratio = 0.0
    return tower, processor, False


def architectures(name: str) -> list[str]:
    """The classes that the model's configuration names; none if it cannot be read."""
    import transformers

    try:
        config, _ = transformers.PretrainedConfig.get_config_dict(name)
    except (OSError, ValueError):
        return []
    return list(config.get("architectures") or ())


def _lacks_processor(name: str) -> bool:
    """A folder that `model.save_pretrained` alone has written."""
    files = ("preprocessor_config.json", "processor_config.json")
    return os.path.isdir(name) and not any(os.path.exists(os.path.join(name, file)) for file in files)


def _advice(name: str, trust_code: bool) -> str:
    offline = "" if os.path.isdir(name) else "Without a network, give --model a folder that holds the model. "
    return (offline + ("" if trust_code else "Pickled weights and custom code need --trust-code.")).strip()


@contextmanager
def _quiet(logging: Any) -> Iterator[None]:
    """Keep each worker's progress bars and advice out of the job's own output."""
    level, bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(level)
        if bars:
            logging.enable_progress_bar()
