"""The class names in Hugging Face's description of a column, which may lie in lists and structs."""

from typing import Any


def class_names(feature: Any) -> list[str]:
    """Of a `ClassLabel` itself."""
    names = feature.get("names") if isinstance(feature, dict) else None
    return [str(name) for name in names] if isinstance(names, list) else []


def has_classes(feature: Any) -> bool:
    feature = _element(feature)
    if not isinstance(feature, dict):
        return False
    return bool(class_names(feature)) if "_type" in feature else any(map(has_classes, feature.values()))


def named(cell: Any, feature: Any) -> Any:
    """The cell with a name for each class index. A struct keeps only the members that hold classes."""
    feature = _element(feature)
    if isinstance(cell, list):
        return [named(each, feature) for each in cell]
    if isinstance(cell, dict):
        return {key: named(each, feature[key]) for key, each in cell.items() if has_classes(feature.get(key))}
    names = feature.get("names")
    is_index = isinstance(names, list) and isinstance(cell, int) and 0 <= cell < len(names)
    return str(names[cell]) if is_index else None


def _element(feature: Any) -> Any:
    if isinstance(feature, list) and feature:
        return _element(feature[0])
    is_list = isinstance(feature, dict) and "_type" in feature and "feature" in feature
    return _element(feature["feature"]) if is_list else feature
