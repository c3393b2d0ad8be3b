"""Reading reports back, with other libraries than wrote them."""

from html.parser import HTMLParser

from pypdf import PdfReader


class Html(HTMLParser):
    """`tags` lists (name, attributes), `texts` the text nodes, and `tables` the cells' texts."""

    def __init__(self, text):
        super().__init__()
        self.tags = []
        self.texts = []
        self.tables = []
        self._in_cell = False
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag == "table":
            self.tables.append([])
        elif tag == "tr":
            self.tables[-1].append([])
        elif tag in ("td", "th"):
            self.tables[-1][-1].append("")
            self._in_cell = True

    def handle_endtag(self, tag):
        self._in_cell &= tag not in ("td", "th")

    def handle_data(self, data):
        self.texts.append(data)
        if self._in_cell:
            self.tables[-1][-1][-1] += data


def read_html(folder):
    return Html((folder / "report.html").read_text(encoding="utf-8"))


def pdf_sheets(folder):
    return [" ".join(page.extract_text().split()) for page in PdfReader(folder / "report.pdf").pages]
