"""Short tables for notebooks."""

from collections.abc import Iterable, Mapping
from html import escape
from itertools import islice

_MOST_ITEMS = 8
_LEFT = 'style="text-align: left"'


def html_table(title: str, rows: Mapping[str, object]) -> str:
    """Rows that are `None` or empty are left out."""

    def text(value: object) -> str:
        # A notebook would set what lies between two dollar signs as mathematics.
        return escape(str(value)).replace("\n", "<br>").replace("$", "<span>$</span>")

    body = "".join(
        f"<tr><th {_LEFT}>{text(name)}</th><td {_LEFT}>{text(value)}</td></tr>"
        for name, value in rows.items()
        if value is not None and value != ""
    )
    return (
        f'<table><thead><tr><th colspan="2" {_LEFT}>{text(title)}</th></tr></thead>{body}</table>'
    )


def abridged(items: Iterable[str]) -> str:
    rest = iter(items)
    shown, more = ", ".join(islice(rest, _MOST_ITEMS)), sum(1 for _ in rest)
    return f"{shown}, and {more} more" if more else shown
