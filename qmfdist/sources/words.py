"""What the words in a name suggest: a split, a mask, a numbered part, or nothing at all."""

import re
from functools import lru_cache

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[^\W\d_]+")
_SPLIT = re.compile(
    r"(trainval|train|valid|val|eval|test)(?:ing|ation|uation)?(?:set|data|annot|imgs|images)?"
)
_KINDS = {"valid": "val", "eval": "val"}
SIDE_SPLITS = {"dev", "extra", "unlabeled", "unlabelled", "holdout", "pred", "query", "gallery", "challenge"}
"""Words that name a split only beside one that is plainly so."""
IMAGE_FOLDERS = {"image", "images", "img", "imgs", "jpegimages"}
ILLUSTRATIONS = {"asset", "assets", "doc", "docs", "example", "examples", "fig", "figs", "figures", "media"}
ILLUSTRATIONS |= {"preview", "previews", "resources", "sample", "samples", "static"}
_PLAIN = IMAGE_FOLDERS | {
    "data",
    "dataset",
    "files",
    "jpeg",
    "jpg",
    "photos",
    "pics",
    "pictures",
    "png",
    "set",
}
_MASK = re.compile(
    r"(mask|seg|segmentation|segmap|annot|annotation|ann|label|labelid|gt|groundtruth|truth|trimap|matte"
    r"|depth|disp|disparity|instance|panoptic|semantic|manual)s?|normals"
)
VERSIONS = re.compile(
    r"hr|lr|input|target|gt|left|right|noisy|clean|source|rgb|ir|output|low|high|blur|sharp"
)
"""Words for folders that hold the same scenes in another form."""
_DIGITS = re.compile(r"\d+")


@lru_cache(maxsize=4096)
def words(name: str) -> tuple[str, ...]:
    """`SegmentationClass_v2` gives segmentation, class and v."""
    return tuple(word.lower() for word in _WORD.findall(name))


@lru_cache(maxsize=4096)
def split_kind(name: str) -> str | None:
    """train, val, test or trainval, where one of the name's words says so."""
    found = {match[1] for word in words(name) if (match := _SPLIT.fullmatch(word))}
    kinds = {_KINDS.get(kind, kind) for kind in found}
    return "trainval" if kinds == {"train", "val"} else kinds.pop() if len(kinds) == 1 else None


def split_word(name: str) -> str | None:
    """The split in a file's name, as it is spelt there: `instances_val2017` gives `val2017`."""
    kind = split_kind(name)
    spelt = (word for word in re.findall(r"[^\W\d_]+\d*", name) if split_kind(word))
    return kind and next((word for word in spelt if split_kind(word) == kind), kind)


def without_split(name: str) -> str:
    """`train_masks` gives `masks`, and `val2017` nothing."""
    if not split_kind(name):
        return name
    return "_".join(word for word in re.split(r"[-_. ]+", name) if word and not split_kind(word))


def is_only_split(name: str) -> bool:
    """`train`, `val2017` and `test_images` are, but `steam_train` is not."""
    return split_kind(name) is not None and all(
        word in _PLAIN or _SPLIT.fullmatch(word) for word in words(name)
    )


def is_plain(name: str) -> bool:
    """Whether a folder's name says no more than that it holds images."""
    return bool(words(name)) and words(name)[-1] in _PLAIN


def names_masks(name: str) -> bool:
    return any(map(_MASK.fullmatch, words(name))) or name.lower().endswith("annot")


def shape(name: str) -> str:
    """The name with # for each number, so that the members of a series look alike."""
    return _DIGITS.sub("#", name)
