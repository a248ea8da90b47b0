"""The check that stands before every use of torch, so that a missing extra is a message."""

from importlib.util import find_spec

from qmfdist.errors import QmfdistError


def require_torch(purpose: str, *, transformers: bool = False) -> None:
    """Say what to install, unless the packages that `purpose` needs are there. Imports none of them."""
    needed = ["torch", "safetensors", *(["transformers"] if transformers else [])]
    missing = [name for name in needed if find_spec(name) is None]
    if missing:
        raise QmfdistError(
            f"{purpose} needs {', '.join(missing)}: install the extra qmfdist[torch], "
            "with `pip install '.[torch]'` in a checkout"
        )


def require_fitting() -> None:
    if find_spec("sklearn") is None:
        raise QmfdistError(
            "--probe needs scikit-learn where the command runs: install it, or the extra qmfdist[torch]"
        )
