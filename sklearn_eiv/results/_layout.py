"""Tables of results, as text and as HTML."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from textwrap import fill

import numpy as np

from .._utils.linalg import Array

_WIDEST_LABEL = 32
_SECTION = 25  # rows, after which a long table's heading is repeated


def p_value(value: float) -> str:
    """Small ones rest on the far tail of an approximate law, so they get a bound."""
    return "-" if np.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def p_clause(value: float) -> str:
    """For a sentence."""
    return "p < 0.001" if value < 0.001 else f"p = {value:.2g}"


def limit_names(confidence_level: float) -> tuple[str, str]:
    """The headings of an interval's columns."""
    tail = 50 * (1 - confidence_level)
    return f"{tail:.6g}%", f"{100 - tail:.6g}%"


def figures(rows: Array, stderr: Array) -> Array:
    """Numbers as text. A row has one precision: four digits, or two of its error if more."""
    cells = np.empty(rows.shape, object)
    for i, (row, error) in enumerate(zip(rows, stderr, strict=True)):
        size = np.abs(row[np.isfinite(row)]).max(initial=0) or 1.0
        first = int(np.floor(np.log10(size)))
        needed = first + 2 - int(np.floor(np.log10(error))) if 1e-11 * size < error < np.inf else 0
        digits = max(needed, 4)
        for j, value in enumerate(row):
            plain = f"{value:z.{max(digits - 1 - first, 0)}f}"
            own = f"{value:z.{digits - 1 if abs(value) > size / 100 else 1}e}"
            cells[i, j] = "-" if np.isnan(value) else plain if -4 <= first < 9 else own
    return cells


def _aligned(cells: Sequence[str]) -> list[str]:
    """Pad a column on the right, so that its decimal points line up."""
    tails = [len(cell) - cell.index(".") if "." in cell else 0 for cell in cells]
    return [cell + " " * (max(tails) - tail) for cell, tail in zip(cells, tails, strict=True)]


def _shortened(labels: Sequence[str]) -> list[str]:
    """Cut the middle out of long labels, if they stay distinct."""
    short = [
        label if len(label) <= _WIDEST_LABEL else f"{label[:10]}...{label[13 - _WIDEST_LABEL :]}"
        for label in labels
    ]
    return short if len(set(short)) == len(set(labels)) else list(labels)


@dataclass(frozen=True)
class Table:
    heading: list[str]
    labels: Sequence[str]
    columns: Mapping[str, Sequence[str]]
    footer: Sequence[str] = ()
    warnings: Sequence[str] = ()
    remarks: Sequence[str] = ()  # after each row

    def text(self) -> str:
        columns = [[name, *_aligned(cells)] for name, cells in self.columns.items()]
        columns = [[cell.rjust(max(map(len, own))) for cell in own] for own in columns]
        labels, remarks = (
            ["", *_shortened(self.labels)],
            ["", *(self.remarks or [""] * len(self.labels))],
        )
        width = min(max(map(len, labels)), _WIDEST_LABEL)
        # A label that is still too long gets a line of its own.
        labels = [own + f"\n{' ' * width}" * (len(own) > width) for own in labels]
        head, *rows = (
            "  ".join([label.ljust(width), *cells, remark]).rstrip()
            for label, remark, *cells in zip(labels, remarks, *columns, strict=True)
        )
        step = _SECTION if len(rows) > 1.5 * _SECTION else len(rows) or 1
        sections = ["\n".join([head, *rows[i : i + step]]) for i in range(0, len(rows), step)]
        prose = [
            [fill(line, 88, subsequent_indent="  ") for line in lines]
            for lines in (self.heading, [*self.footer, *(f"Warning: {w}" for w in self.warnings)])
        ]
        body = ["\n\n".join(sections)] if sections else []
        return "\n".join([*prose[0], *body, *prose[1]])

    def html(self) -> str:
        columns = [_aligned(cells) for cells in self.columns.values()]
        columns += [list(self.remarks)] * any(self.remarks)
        style = ' style="text-align: right; white-space: pre; font-family: monospace"'
        cells = [[f"<td{style}>{escape(cell)}</td>" for cell in own] for own in columns]
        rows = "".join(
            f"<tr><th>{escape(label)}</th>{''.join(own)}</tr>"
            for label, *own in zip(self.labels, *cells, strict=True)
        )
        head = "".join(
            f"<th>{escape(name)}</th>" for name in ["", *self.columns, *[""] * any(self.remarks)]
        )
        title, *rest = map(escape, self.heading)
        notes = "".join(f"<p><b>Warning:</b> {escape(note)}</p>" for note in self.warnings)
        # These classes keep MathJax from reading dollar signs in column names as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p>{'<br>'.join([f'<b>{title}</b>', *rest])}</p>"
            '<div style="max-height: 40em; overflow: auto"><table class="dataframe">'
            f"<thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table></div>"
            f"<p>{'<br>'.join(map(escape, self.footer))}</p>{notes}</div>"
        )


class Report:
    """A result that is text when printed, and HTML in notebooks."""

    def _table(self) -> Table:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()
