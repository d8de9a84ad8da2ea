"""Reading a page as a browser does."""

import base64
import re
from html.parser import HTMLParser

import mcstudy


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.images, self.rows, self.text = set(), [], {}, [], ""
        self._in_cell = False
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags.add(tag)
        self.links += [attributes[key] for key in ("src", "href") if key in attributes]
        if tag == "img":
            self.images[attributes["alt"]] = base64.b64decode(attributes["src"].partition(",")[2])
        if tag == "tr":
            self.rows.append([])
        if tag in ("td", "th"):
            self.rows[-1].append("")
            self._in_cell = True

    def handle_endtag(self, tag):
        self._in_cell = False

    def handle_data(self, data):
        self.text += re.sub(r"\s+", " ", data)
        if self._in_cell:
            self.rows[-1][-1] += data


def report(results, folder):
    return Page(mcstudy.write_report(results, folder / "report.html"))
