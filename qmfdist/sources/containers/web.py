"""Folders on a web server, read from the index pages that nginx, Apache and Python's http.server make."""

from html.parser import HTMLParser
from urllib.parse import quote, unquote, urljoin, urlsplit

from qmfdist.errors import QmfdistError
from qmfdist.sources import names
from qmfdist.storage.ahead import ahead
from qmfdist.storage.filesystem import Location, MissingError, Stat

ADVICE = "It is a web page, and only its links to what lies directly in that folder are followed."
_PAGES = (".html", ".htm")


def quoted(name: str) -> str:
    return quote(name, errors="surrogateescape")


def is_folder(location: Location) -> bool:
    """Whether the server answers with a page, where a slash follows the name."""
    if names.is_image(location.name) or names.archive_kind(location.name) or urlsplit(location.url).query:
        return False
    if location.name.lower().endswith((*_PAGES, *names.LIST_SUFFIXES)):
        return False
    try:
        info = location.retry(lambda: location.fs.info(f"{location.url}/"))
    except MissingError:
        return False
    return str(info.get("mimetype", "")).lower() in ("text/html", "application/xhtml+xml")


def children(top: Location, base: str) -> dict[str, Stat | None]:
    """An index states no exact sizes, so each file takes a request. A dead link has no Stat."""
    folder = top / quoted(base)
    links = _Links(folder.url)
    links.feed(folder.read().decode("utf-8", "surrogateescape"))
    if base and not (links.names or links.is_index):
        raise QmfdistError(
            f"{folder} is a web page, not the index of a folder, so its files cannot be listed; "
            "name them in a list of URLs"
        )

    def look(name: str) -> tuple[str, Stat | None]:
        file = folder / quoted(name)
        if name.endswith("/") or is_folder(file):  # some indexes leave out the slash
            return name.rstrip("/") + "/", None
        try:
            return name, file.stat()
        except MissingError:
            return name, None

    return dict(ahead(look, links.names))


class _Links(HTMLParser):
    """The names of what a page links to in its own folder."""

    def __init__(self, url: str) -> None:
        super().__init__()
        self._url, self._folder = url, urlsplit(url)
        self.names: set[str] = set()
        self.is_index = False

    def handle_data(self, data: str) -> None:
        self.is_index |= data.lstrip().startswith(("Index of", "Directory listing"))

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag != "a" or not (target := dict(attrs).get("href")):
            return
        try:
            link = urlsplit(urljoin(self._url, target))
        except ValueError:
            return
        path, folder = (unquote(each.path, errors="surrogateescape") for each in (link, self._folder))
        if link.hostname == self._folder.hostname and not link.query and path.startswith(folder):
            name = path[len(folder) :]
            if name.removesuffix("/") not in ("", ".", "..") and "/" not in name.removesuffix("/"):
                self.names.add(name)
