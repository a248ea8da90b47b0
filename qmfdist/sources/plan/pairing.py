"""Gives each image the files that belong to it: side-cars, masks, and files in parallel folders."""

import marshal
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import closing
from functools import cached_property
from itertools import chain, groupby, tee
from operator import itemgetter

from qmfdist.errors import QmfdistError
from qmfdist.sources import names, words
from qmfdist.sources.containers.reader import read_items
from qmfdist.sources.containers.tars import LONGEST_LABEL
from qmfdist.sources.item import FILE_KINDS, Entry, as_entry
from qmfdist.sources.patterns import compile_pattern, matcher
from qmfdist.sources.plan.inventory import Inventory
from qmfdist.sources.plan.leftovers import LARGEST_ATTACHMENT, is_hidden
from qmfdist.sources.plan.masks import Catalogue, Looker
from qmfdist.sources.plan.roles import Role, differing, name_roles, with_files
from qmfdist.sources.plan.stems import Match, Stems, split_name
from qmfdist.sources.reading import Reading
from qmfdist.storage import scratch

_SCHEMA = """
CREATE TABLE part (position INT, role INT, file BLOB, PRIMARY KEY (position, role)) WITHOUT ROWID
"""
_MOST_ROLES = 256


class Pairing:
    """`samples` are the images with their parts, and `rest` the files that belong to none."""

    def __init__(self, inventory: Inventory, reading: Reading) -> None:
        self._inventory, self._reading = inventory, reading
        self._excluded, self._included = matcher(reading.exclude), matcher(reading.include)
        self._masks: set[int] = set()
        self._roles: dict[Role, int] = {}
        self._named: dict[int, str] = {}
        self._examples: dict[int, str] = {}
        self._lone: dict[Role, Entry] = {}
        """Roles that one file has, by a loose match: more likely chance."""
        self._bare_names: Counter[str] = Counter()
        self._matched_patterns: set[str] = set()
        self._image_folders: set[str] = set()
        self.rest = scratch.Spool(())
        self.notes: list[str] = []
        self.fields: dict[str, str] = {}
        """Where each field's files are."""
        self.masks = self.mirrored_masks = self.side_cars = 0
        self.cls_in_archives = False

        self._catalogue = Catalogue(
            filter(self._is_free, inventory.images()) if reading.field else inventory.images()
        )
        if not (inventory.has_others or reading.field or self._catalogue.may_have_masks):
            chooses = reading.include or reading.exclude
            self.samples = self._selected(inventory.images()) if chooses else inventory.rows()
        else:
            with closing(scratch.database(_SCHEMA)) as self._db:
                self._find_masks()
                self._pair_all()
                for index in ("_stems", "_by_numbers"):
                    if index in vars(self):
                        vars(self).pop(index).close()
                self.samples = self._selected(self._with_parts())
        for name, pattern in reading.field:
            if name not in self.fields:
                cause = "shares no image's stem" if pattern in self._matched_patterns else "matches no file"
                raise QmfdistError(f"--field {name}={pattern} {cause}")

    def _is_free(self, image: Entry) -> bool:
        """Whether no --field claims it."""
        return not (self._reading.field and self._claim(image.name))

    def _is_sample(self, image: Entry) -> bool:
        is_mask = (
            self._masks
            and image.kind not in ("fault", "parquet", "arrow")
            and self._catalogue.number(image.name) in self._masks
        )
        return not is_mask and self._is_free(image)

    def _cause(self, name: str, is_sample: bool) -> str | None:
        """Why the user does not want this file."""
        if self._reading.exclude and self._excluded(name):
            return "--exclude"
        return (
            "not in --include" if is_sample and self._reading.include and not self._included(name) else None
        )

    def _claim(self, name: str) -> tuple[str, list[str]] | None:
        """The field that the user gives a file to, and what the pattern's stars stand for in its name."""
        for field, pattern in self._reading.field:
            if match := compile_pattern(pattern).search(name):
                self._matched_patterns.add(pattern)
                own = name.rfind("/")
                stars = [
                    match[n] for n in range(1, len(match.groups()) + 1) if match[n] and match.start(n) > own
                ]
                return field, stars[-1:]
        return None

    def _find_masks(self) -> None:
        images, options = self._inventory.images, self._inventory.found.root.options
        if self._catalogue.may_have_masks:
            found = self._catalogue.masks(
                self._stems, Looker(images, options), self._reading.class_level is not None
            )
            self._masks = set(found)
            if example := next(filter(None, found.values()), None):
                self.notes.append(
                    f"Files such as {example} were taken for masks, by their stems and their pixels. If "
                    "they are samples, pass --class-level 1."
                )
        wanted = (image for image in images() if self._is_sample(image) and not self._cause(image.name, True))
        if self._masks and self._reading.include and not any(wanted):  # the user asks for these very files
            self._masks, self.notes = set(), []
        if self._masks:
            self._stems.forget(self._masks)
        for folder in {image.name.rpartition("/")[0] for image in images() if self._is_sample(image)}:
            self._image_folders.update(folder.split("/"))  # the root is ""

    def _pair_all(self) -> None:
        for file in self._inventory.others():
            folder, stem, extension = split_name(file.name)
            if folder and stem.isalpha() and len(self._bare_names) < 1000:
                self._bare_names[f"{stem}.{extension}"] += 1
        companions = (image for image in self._inventory.images() if not self._is_sample(image))
        strays: list[str] = []
        for file in chain(
            companions if self._masks or self._reading.field else (), self._with_cls(self._inventory.others())
        ):
            if cause := self._cause(file.name, False):
                self._inventory.left_out.add(file.name, cause)
            elif not self._pair(file):
                self.rest.append(file)
                strays += [file.name] * (file.role == "image" and not strays)
        for role, file in self._lone.items() if self._inventory.readable > 2 else ():
            self._db.execute("DELETE FROM part WHERE role = ?", (self._roles.pop(role),))
            self.rest.append(file)
        if strays:
            self.notes.append(f"Masks that fit no one image, such as {strays[0]}, are kept as attachments.")

    def _with_cls(self, files: Iterable[Entry]) -> Iterator[Entry]:
        """A tar's listing has read its `.cls` files. Others are read here."""
        unread = scratch.Spool(())
        for file in files:
            if file.name.lower().endswith(".cls") and not file.parts and file.size <= LONGEST_LABEL:
                unread.append(file)
            else:
                self.cls_in_archives |= bool(file.parts)
                yield file
        entries, again = tee(map(as_entry, unread))
        for file, data in zip(
            entries,
            read_items((each.item() for each in again), self._inventory.found.root.options),
            strict=True,
        ):
            yield file._replace(parts=(("cls", "cell", data),) if isinstance(data, bytes) else ())

    def _pair(self, file: Entry) -> bool:
        claim = self._claim(file.name) if self._reading.field else None
        if (
            file.kind == "fault"
            or not (claim or _may_be_a_field(file))
            or not (match := self._match(file, claim))
        ):
            return False
        folder, image_folder = file.name.rpartition("/")[0], match.partners[0].name.rpartition("/")[0]
        role = ((claim[0],), "") if claim else (differing(folder, image_folder), match.tail)
        if role not in self._roles:
            if len(self._roles) == _MOST_ROLES:
                return False
            self._roles[role] = len(self._roles)
            self._named |= {self._roles[role]: claim[0]} if claim else {}
            self._examples[self._roles[role]] = file.name
            self._lone |= {role: file} if not claim and match.is_loose(file.name) else {}
        else:
            self._lone.pop(role, None)
        content = marshal.dumps((file.name, None, *file[2:6], file.parts[0][2] if file.parts else None))
        rows = [(partner.position, self._roles[role], content) for partner in match.partners]
        if not self._db.executemany("INSERT OR IGNORE INTO part VALUES (?, ?, ?)", rows).rowcount:
            return False
        self.masks += len(rows) if file.role == "image" else 0
        if folder == image_folder:
            self.side_cars += not file.parts
        elif file.role == "image":
            self.mirrored_masks += folder.rpartition("/")[2] == image_folder.rpartition("/")[2]
        return True

    def _match(self, file: Entry, claim: tuple[str, list[str]] | None) -> Match | None:
        keys = claim[1] if claim else []
        if not claim and "/" not in file.name and "" not in self._image_folders:
            return None  # a README or a table needs no index of the images
        if match := self._stems.beside(file.name, more_keys=keys):
            return match
        folder, stem, extension = split_name(file.name)
        match = self._stems.elsewhere(file.name, more_keys=keys)
        if not match and (claim or file.role == "image"):
            match = self._by_numbers.numbered(file.name)
        if match and _one_scene(match) and (claim or self._may_hold(folder, match.partners[0].name)):
            return match
        recurs = self._bare_names[f"{stem}.{extension}"] > 1
        if (
            folder
            and (claim or recurs or file.role == "image")
            and len(alone := self._stems.in_folder(folder)) == 1
        ):
            return Match(alone, f"{stem}.{extension}".rstrip("."))
        return None

    @cached_property
    def _stems(self) -> Stems:
        free = (
            (position, each.name)
            for position, each in enumerate(self._inventory.images())
            if self._is_free(each)
        )
        return Stems((position, name, self._catalogue.number(name)) for position, name in free)

    @cached_property
    def _by_numbers(self) -> Stems:
        images = enumerate(self._inventory.images())
        return Stems(
            ((position, each.name, 0) for position, each in images if self._is_sample(each)), by_numbers=True
        )

    def _may_hold(self, folder: str, image: str) -> bool:
        """`labels/cat/1.txt` is not of `images/dog/1.jpg`, and `0.json` is not of `0/0.jpg`."""
        theirs = image.rpartition("/")[0]
        if folder == theirs:
            return True
        shared = self._image_folders.intersection(folder.split("/")) - {""}
        is_above = not folder or theirs.startswith(f"{folder}/")
        has_own_images = folder.rpartition("/")[2] in self._image_folders and not differing(folder, theirs)
        return shared <= set(theirs.split("/")) and not (is_above or has_own_images)

    def _with_parts(self) -> Iterator[Entry]:
        field_names = name_roles(self._roles) | self._named
        for number, name in field_names.items():
            self.fields.setdefault(name, f"files such as {self._examples[number]}")
        groups = groupby(self._db.execute("SELECT * FROM part ORDER BY position, role"), itemgetter(0))
        following = next(groups, None)
        for position, image in enumerate(self._inventory.images()):
            if following and following[0] == position:
                files = [(field_names[role], marshal.loads(content)) for _, role, content in following[1]]
                image, following = with_files(image, files), next(groups, None)
            if self._is_sample(image):
                yield image

    def _selected(self, images: Iterable[Entry]) -> scratch.Spool:
        def wanted(image: Entry) -> bool:
            if cause := self._cause(image.name, True):
                for name in (image.name, *(file[0] for _, kind, file in image.parts if kind in FILE_KINDS)):
                    self._inventory.left_out.add(name, cause)
            return not cause

        return scratch.Spool(
            (each for each in images if wanted(each))
            if self._reading.include or self._reading.exclude
            else images
        )


def _may_be_a_field(file: Entry) -> bool:
    return file.size <= LARGEST_ATTACHMENT and not (is_hidden(file.name) or names.archive_kind(file.name))


def _one_scene(match: Match) -> bool:
    """One image, or its versions in sibling folders, as `A/1.png` and `B/1.png` share `label/1.png`."""
    folders = [partner.name.rpartition("/")[0].rpartition("/") for partner in match.partners]
    versions = all(name in ("A", "B") or words.VERSIONS.fullmatch(name.lower()) for _, _, name in folders)
    return len(folders) == 1 or (versions and len({parent for parent, _, _ in folders}) == 1)
