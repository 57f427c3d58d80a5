"""Ends each method's page with the full entries, from references.md, of the works that it cites."""

import re
from pathlib import Path

ENTRY = re.compile(r"^- (\w+),[^(]*\((\d{4})\).*(?:\n  .*)*", re.MULTILINE)


def cited(text, references):
    """The entries whose first author and year appear together in the text."""
    return [
        entry[0] for entry in ENTRY.finditer(references) if re.search(rf"\b{entry[1]}\b[^\d]{{1,45}}{entry[2]}", text)
    ]


def add_sources(app, name, source):
    references = Path(app.srcdir, "references.md").read_text("utf-8")
    if name.startswith("methods/") and (entries := cited(source[0], references)):
        source[0] += "\n## Sources\n\n" + "\n".join(entries) + "\n"


def setup(app):
    app.connect("source-read", add_sources)
    return {"parallel_read_safe": True}
