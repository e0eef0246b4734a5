"""A job's report as one self-contained web page."""

import base64
import hashlib
import html
import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from importlib.resources import files
from itertools import chain, islice

from ...batch import Outcome, Report
from ...metrics.changes import MAX_CLIPPED
from ..text import escape_controls

START = '<!doctype html>\n<html lang="en" data-hazetorch-report="1">'
Previews = dict[str, tuple[bytes, bytes]]  # JPEGs before and after, by source

_MAX_IMAGES = 200
_MAX_FAILURES = 300
_MAX_KINDS = 50  # of notices
_MAX_LISTED = 30  # files for each
_ORDERS = {
    "clipped -1": "most newly black or white",
    "black -1": "most newly black",
    "white -1": "most newly white",
    "change -1": "most changed",
    "change 1": "least changed",
    "haze -1": "most haze",
    "haze 1": "least haze",
    "name 1": "name",
}


def _text(value: object) -> str:
    return html.escape(escape_controls(str(value)))


def _clipped(outcome: Outcome) -> float:
    return (outcome.black or 0) + (outcome.white or 0)


def _is_dehazed(outcome: Outcome) -> bool:
    return outcome.change is not None


def shown(report: Report) -> list[Outcome]:
    """The images that most need a look, the most urgent first."""
    dehazed = list(filter(_is_dehazed, report.files))
    keys: list[Callable[[Outcome], float]] = [
        _clipped,
        lambda outcome: outcome.change or 0,
        lambda outcome: (outcome.haze or 0) / (1 + (outcome.change or 0)),  # hazy, but hardly changed
        lambda outcome: (outcome.change or 0) * (1 - (outcome.haze or 0)),  # changed, but hardly hazy
    ]
    rankings = [sorted(dehazed, key=key, reverse=True)[:_MAX_IMAGES] for key in keys]
    worst = [outcome for outcome in rankings[0][: _MAX_IMAGES // 2] if _clipped(outcome) > MAX_CLIPPED]
    in_turn = chain(worst, *zip(*rankings, strict=True))
    return list({outcome.source: outcome for outcome in in_turn}.values())[:_MAX_IMAGES]


def _terms(values: dict[str, str], bad: Iterable[str] = (), attributes: str = "") -> str:
    styles = dict.fromkeys(bad, ' class="bad"')
    terms = (
        f"<div><dt>{name}</dt><dd{styles.get(name, '')}>{value}</dd></div>" for name, value in values.items()
    )
    return f"<dl{attributes}>{''.join(terms)}</dl>"


def _list(lines: list[str], limit: int) -> str:
    items = "".join(f"<li>{_text(line)}</li>" for line in lines[:limit])
    rest = f'<li class="muted">and {len(lines) - limit:,} more, which a JSON report lists</li>'
    return f"<ul>{items}{rest if len(lines) > limit else ''}</ul>"


def _folded(title: str, lines: list[str]) -> str:
    return f"<details><summary>{len(lines):,} × {_text(title)}</summary>{_list(lines, _MAX_LISTED)}</details>"


def _totals(report: Report) -> str:
    copied = sum(outcome.copied for outcome in report.files)
    counts = {
        "Dehazed": report.count("done") - copied,
        "Unchanged": sum(outcome.unchanged for outcome in report.files),
        "Copied": copied,
        "Skipped": report.count("skipped"),
        "Failed": report.count("failed"),
        "Over 5% clipped": sum(_clipped(outcome) > MAX_CLIPPED for outcome in report.files),
        "Not reached": report.total - len(report.files),
        "Ignored": report.ignored,
    }
    values = {name: f"{count:,}" for name, count in counts.items() if count or name in ("Dehazed", "Failed")}
    bad = [name for name in ("Failed", "Over 5% clipped", "Not reached") if counts[name]]
    parts = [_terms(values | {"Seconds": f"{report.seconds:,.1f}"}, bad, ' id="totals"')]
    if report.stopped:
        parts.append(f'<p class="bad">Stopped: {_text(report.stopped)}</p>')
    parts += [f'<p class="notice">{_text(line)}</p>' for line in report.warnings]
    return "\n".join(parts)


def _failures(report: Report) -> str:
    lines = [f"{outcome.source}: {outcome.error}" for outcome in report.files if outcome.error]
    return f"<h2>Failures</h2>{_list(lines, _MAX_FAILURES)}" if lines else ""


def _notices(report: Report) -> str:
    """Notices that differ only in their numbers are one kind."""
    kinds = defaultdict(list)
    for outcome in report.files:
        for notice in outcome.notices:
            kinds[re.sub(r"[0-9][0-9,.]*", "", notice)].append((outcome.source, notice))
    parts = []
    for own in islice(sorted(kinds.values(), key=len, reverse=True), _MAX_KINDS):
        example = own[0][1]
        lines = [source if notice == example else f"{source}: {notice}" for source, notice in own]
        parts.append(_folded(example, lines))
    if len(kinds) > _MAX_KINDS:
        parts.append(
            f'<p class="muted">and {len(kinds) - _MAX_KINDS:,} more kinds, which a JSON report lists</p>'
        )
    if report.ignored_files:
        parts.append(_folded("ignored", report.ignored_files))
    return "<h2>Notices</h2>" + "\n".join(parts) if parts else ""


def _pair(previews: tuple[bytes, bytes] | None) -> str:
    if previews is None:
        return "<p>No preview: the file was not read again.</p>"
    before, after = (f"data:image/jpeg;base64,{base64.b64encode(data).decode()}" for data in previews)
    return (
        f'<img alt="After" src="{after}"><img alt="Before" class="before" src="{before}">'
        '<span class="divider"></span><span class="label">before</span><span class="label right">after</span>'
        '<input type="range" min="0" max="100" value="50" autocomplete="off" aria-label="Before and after">'
    )


def _figure(outcome: Outcome, rank: int, previews: Previews) -> str:
    keys = {name: getattr(outcome, name) or 0 for name in ("haze", "change", "black", "white")}
    keys |= {"clipped": _clipped(outcome), "name": rank}
    values = {
        "Haze": "–" if outcome.haze is None else f"{outcome.haze:.2f}",  # noqa: RUF001
        "Change": f"{keys['change']:.1f} levels",
        "Newly black": f"{keys['black']:.1%}",
        "Newly white": f"{keys['white']:.1%}",
    }
    if outcome.visibility is not None:
        values["Visibility"] = f"{outcome.visibility:g} m"
    bad = ["Newly black" if keys["black"] > keys["white"] else "Newly white"]
    data = "".join(f' data-{name}="{_text(value)}"' for name, value in keys.items())
    notices = "".join(f'<p class="notice">{_text(notice)}</p>' for notice in outcome.notices)
    return (
        f'<figure{data}><div class="pair">{_pair(previews.get(outcome.source))}</div>'
        f'<figcaption><div class="name">{_text(outcome.source)}</div>'
        f"{_terms(values, bad if keys['clipped'] > MAX_CLIPPED else ())}{notices}</figcaption></figure>"
    )


def _images(report: Report, outcomes: list[Outcome], previews: Previews) -> str:
    total = sum(map(_is_dehazed, report.files))
    ranks = {source: rank for rank, source in enumerate(sorted(outcome.source for outcome in outcomes))}
    options = "".join(f'<option value="{value}">{label}</option>' for value, label in _ORDERS.items())
    which = "Drag across an image to compare. A video shows its first frame."
    if total > len(outcomes):
        which += (
            f" These are the {len(outcomes)} of {total:,} that most need a look: the most clipped, the most "
            "changed, and those whose change does not match their haze."
        )
    figures = (_figure(x, ranks[x.source], previews) for x in sorted(outcomes, key=_clipped, reverse=True))
    return (
        f"<h2>Before and after</h2>"
        f'<p><label>Sort by <select id="sort" autocomplete="off">{options}</select></label> '
        f'<span class="muted">{which}</span></p><div id="images">{"".join(figures)}</div>'
    )


def render(report: Report, outcomes: list[Outcome], previews: Previews) -> str:
    """The page, with a figure for each of `outcomes`."""
    style, script = (
        files("hazetorch").joinpath(f"data/report.{x}").read_text("utf-8") for x in ("css", "js")
    )
    checksum = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{checksum}'"
    return "\n".join(
        [
            START,
            '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
            f"<title>hazetorch report</title><style>{style}</style><h1>hazetorch report</h1>",
            _totals(report),
            _failures(report),
            _notices(report),
            _images(report, outcomes, previews),
            f"<script>{script}</script></html>\n",
        ]
    )
