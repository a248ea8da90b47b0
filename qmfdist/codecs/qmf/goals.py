"""What the encoder can aim at, as the constants that `allocation` applies."""

from typing import NamedTuple

ByQuality = tuple[float, float, float, float, float, float]
"""Values at the qualities 0, 20, 40, 60, 80 and 100, with lines between them."""
_NONE = (0, 0, 0, 0, 0, 0)


class Goal(NamedTuple):
    """What the encoder aims at. Steps are compared in octaves."""

    price: float
    """λ: the squared error that a bit is worth, in δ²."""
    offset: ByQuality = _NONE
    """Points of quality, so that a quality gives about the same mean size with any goal and version."""
    tilt: ByQuality = _NONE
    """See `steps.column_steps`."""
    tilt_by_scale: float = 0
    """More tilt for an image that a model would scale down by half or more."""
    offset_by_scale: float = 0
    blur: float = 0
    """The share of the tilt that also makes errors weigh less, and not only steps coarser."""
    chroma_step: int = 8
    full_chroma: float = 0.15
    """Chroma stays whole where the energy of its finest detail passes this, in δ²."""
    by_detail: float = 0
    """An image's step grows by this much for each octave of its detail."""
    by_guide: ByQuality = _NONE
    """A block's step shrinks by this much for each octave of the guide's sensitivity."""
    by_contrast: float = 0
    """And it grows by this much for each octave of its own variance."""
    grain: float = 0
    """In grey levels, for each √δ."""
    sharpening: float = 3


GOALS = {
    "models": Goal(
        price=0.26,
        offset=(-3, 1, 5, 3.5, 1, 0),
        tilt=(40, 44, 34, 18, 8, 8),
        tilt_by_scale=24,
        offset_by_scale=3,
        blur=0.8,
        chroma_step=9,
        full_chroma=0.3,
        by_detail=0.8,
        by_guide=(0.2, 0.3, 0.4, 0.5, 0.4, 0),
        by_contrast=0.1,
        grain=0.42,
        sharpening=2,
    ),
    "psnr": Goal(price=0.35, offset=(0, -0.5, -1.5, -2, -2, 0), tilt=(4, 4, 4, 4, 4, 4)),
}
