"""Builds HTML. Every plain string is escaped; only instances of `Html` are inserted as they are."""

import base64
import html
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2330; background: #fff;
       max-width: 1240px; margin: 0 auto; padding: 16px 24px 60px; }
h1 { font-size: 26px; margin-bottom: 4px; overflow-wrap: anywhere; }
h2 { font-size: 20px; margin-top: 36px; border-bottom: 1px solid #d5dae3; }
p, li { max-width: 62em; overflow-wrap: anywhere; }
nav { display: flex; flex-wrap: wrap; gap: 0 20px; }
nav a { color: #1f5fa8; }
table { border-collapse: collapse; margin: 8px 0; font-variant-numeric: tabular-nums; }
th, td { text-align: left; vertical-align: top; padding: 2px 22px 2px 0; }
thead th { border-bottom: 1px solid #d5dae3; }
.record th { font-weight: normal; color: #5a6475; }
.record td { overflow-wrap: anywhere; }
.record .record { margin: 0; }
.warning { background: #fff4e0; border-left: 4px solid #d97a00; padding: 6px 12px; }
.figures { display: flex; flex-wrap: wrap; gap: 8px 24px; }
figure { margin: 8px 0; }
figure, .scroll { max-width: 100%; overflow-x: auto; }
img { max-width: 100%; }
figcaption, summary { font-weight: 600; }
summary { cursor: pointer; }
"""


class Html(str):
    """Markup that is already safe."""


def join(parts: Iterable[object]) -> Html:
    return Html("".join(p if isinstance(p, Html) else html.escape(str(p)) for p in parts))


def tag(name: str, *children: object, **attributes: object) -> Html:
    """An element. A trailing underscore, as in ``class_``, is dropped from an attribute."""
    pairs = "".join(f' {key.rstrip("_")}="{html.escape(str(v))}"' for key, v in attributes.items())
    closing = "" if name == "img" else f"{join(children)}</{name}>"
    return Html(f"<{name}{pairs}>{closing}")


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> Html:
    head = tag("thead", tag("tr", *(tag("th", name) for name in header)))
    body = tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))
    return tag("div", tag("table", head, body), class_="scroll")


def record(value: Any) -> Html:
    """Render any JSON value as nested tables."""
    if isinstance(value, Mapping):
        rows = (tag("tr", tag("th", key), tag("td", record(item))) for key, item in value.items())
        return tag("table", *rows, class_="record")
    if isinstance(value, list) and any(isinstance(item, Mapping | list) for item in value):
        return record(dict(enumerate(value, start=1)))
    return join([", ".join(map(str, value)) if isinstance(value, list) else value])


def image(caption: str, png: bytes, width: int) -> Html:
    source = "data:image/png;base64," + base64.b64encode(png).decode("ascii")
    return tag(
        "figure", tag("figcaption", caption), tag("img", src=source, alt=caption, width=width)
    )


def document(title: str, *body: Html) -> str:
    """The whole page. Its content security policy forbids scripts and external resources."""
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        f"{tag('title', title)}<style>{STYLE}</style></head>\n<body>"
        + "\n".join(body)
        + "</body></html>\n"
    )
