"""Reads the tables of the manual."""

import re


def tables_in(page, heading=None):
    """Each Markdown table as a list of {column: cell}. A `heading` keeps only its own section."""
    text = page.read_text("utf-8")
    if heading:
        text = re.search(rf"^#+ {re.escape(heading)}\n(.*?)(?=^#|\Z)", text, re.M | re.S)[1]
    tables = []
    for table in re.findall(r"(?:^\|.*\n)+", text, re.M):
        columns, _, *rows = ([x.strip() for x in y.split("|")[1:-1]] for y in table.splitlines())
        tables.append([dict(zip(columns, row, strict=True)) for row in rows])
    return tables
