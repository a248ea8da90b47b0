"""Pascal VOC's XML, which ImageNet's boxes and many labelling tools share."""

from xml.etree import ElementTree

from qmfdist.overview.boxes.annotation import CORNERS, VOC, Annotation, Shape, quad_of, size_of
from qmfdist.overview.text import short

_SIDES = ("xmin", "ymin", "xmax", "ymax")


def read(name: str, text: str) -> Annotation | None:
    if "<annotation" not in text[:1000] or "<!ENTITY" in text:  # entities can expand without bound
        return None
    try:
        root = ElementTree.fromstring(text.strip())
    except (ElementTree.ParseError, ValueError):
        return None
    if root.tag != "annotation":
        return None
    size = size_of(root.findtext("size/width"), root.findtext("size/height"))
    annotation = Annotation(name, (name,), VOC, (CORNERS,), stated_size=size)
    for each in root.findall("object"):
        label = short(each.findtext("name", "").strip(), 60) or None
        annotation.add(Shape(label, quad_of([each.findtext(f"bndbox/{side}") for side in _SIDES])))
    return annotation
