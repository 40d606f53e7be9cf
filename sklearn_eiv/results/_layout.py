"""Tables of results, as text and as HTML."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from textwrap import fill

import numpy as np

from .._utils.linalg import Array

_WIDEST_LABEL = 32  # characters
_LABEL_START = 10  # characters kept from the start of a label that is too wide
_PROSE_WIDTH = 88  # characters
_SECTION = 25  # rows, after which a long table's heading is repeated
# Smaller p-values rest on the far tail of an approximate law, so they are shown as a bound.
_SMALLEST_P = 0.001
_MIN_DIGITS = 4
# A standard error below this share of its row is rounding error, and asks for no more digits.
_ROUNDING = 1e-11
_FIXED_POINT_EXPONENTS = range(-4, 9)  # a row of another magnitude is in scientific notation


def p_value(value: float) -> str:
    """Return a p-value as the text of a table's cell."""
    if np.isnan(value):
        return "-"
    return f"<{_SMALLEST_P}" if value < _SMALLEST_P else f"{value:.3f}"


def p_clause(value: float) -> str:
    """Return a p-value as a clause for a sentence, such as ``p = 0.03``."""
    return f"p < {_SMALLEST_P}" if value < _SMALLEST_P else f"p = {value:.2g}"


def limit_names(confidence_level: float) -> tuple[str, str]:
    """Return the headings of an interval's columns, such as 2.5% and 97.5%."""
    tail = 50 * (1 - confidence_level)
    return f"{tail:.6g}%", f"{100 - tail:.6g}%"


def figures(rows: Array, stderr: Array) -> Array:
    """Return rows of numbers as text.

    Each row has one precision. It shows four digits of the row's largest number, or more if they
    are needed to show two digits of its standard error.
    """
    cells = np.empty(rows.shape, object)
    for i, (row, error) in enumerate(zip(rows, stderr, strict=True)):
        largest = np.abs(row[np.isfinite(row)]).max(initial=0) or 1.0
        exponent = int(np.floor(np.log10(largest)))
        digits = _MIN_DIGITS
        if _ROUNDING * largest < error < np.inf:
            digits = max(digits, exponent + 2 - int(np.floor(np.log10(error))))
        for j, value in enumerate(row):
            if np.isnan(value):
                cells[i, j] = "-"
            elif exponent in _FIXED_POINT_EXPONENTS:
                cells[i, j] = f"{value:z.{max(digits - 1 - exponent, 0)}f}"
            else:
                # A number that is small beside the rest of its row gets only two digits.
                decimals = digits - 1 if abs(value) > largest / 100 else 1
                cells[i, j] = f"{value:z.{decimals}e}"
    return cells


def _aligned(cells: Sequence[str]) -> list[str]:
    """Return a column padded on the right, so that its decimal points line up."""
    tails = [len(cell) - cell.index(".") if "." in cell else 0 for cell in cells]
    longest = max(tails, default=0)
    return [cell + " " * (longest - tail) for cell, tail in zip(cells, tails, strict=True)]


def _shortened(labels: Sequence[str]) -> list[str]:
    """Return the labels with the middle cut out of long ones, unless two would become equal."""
    n_end = _WIDEST_LABEL - _LABEL_START - len("...")
    short = [
        label if len(label) <= _WIDEST_LABEL else f"{label[:_LABEL_START]}...{label[-n_end:]}"
        for label in labels
    ]
    return short if len(set(short)) == len(set(labels)) else list(labels)


def _wrapped(paragraphs: Sequence[str]) -> list[str]:
    return [fill(paragraph, _PROSE_WIDTH, subsequent_indent="  ") for paragraph in paragraphs]


@dataclass(frozen=True)
class Table:
    """Labelled rows of cells that are already text, with the prose above and below them."""

    heading: list[str]
    labels: Sequence[str]
    columns: Mapping[str, Sequence[str]]
    footer: Sequence[str] = ()
    warnings: Sequence[str] = ()
    remarks: Sequence[str] = ()  # after each row

    def text(self) -> str:
        """Return the table as plain text."""
        header, *rows = self._text_lines()
        # A table that is only a little longer than one section is not split.
        step = _SECTION if len(rows) > 1.5 * _SECTION else max(len(rows), 1)
        sections = ["\n".join([header, *rows[i : i + step]]) for i in range(0, len(rows), step)]
        body = ["\n\n".join(sections)] if sections else []
        below = [*self.footer, *(f"Warning: {warning}" for warning in self.warnings)]
        return "\n".join([*_wrapped(self.heading), *body, *_wrapped(below)])

    def _text_lines(self) -> list[str]:
        """Return the line of the columns' names, then a line for each row."""
        columns = [[name, *_aligned(cells)] for name, cells in self.columns.items()]
        for column in columns:
            longest = max(map(len, column))
            column[:] = [cell.rjust(longest) for cell in column]
        remarks = ["", *(self.remarks or [""] * len(self.labels))]
        labels = ["", *_shortened(self.labels)]
        width = min(max(map(len, labels)), _WIDEST_LABEL)
        # A label that is still too long gets a line of its own.
        labels = [f"{label}\n{' ' * width}" if len(label) > width else label for label in labels]
        return [
            "  ".join([label.ljust(width), *cells, remark]).rstrip()
            for label, remark, *cells in zip(labels, remarks, *columns, strict=True)
        ]

    def html(self) -> str:
        """Return the table as HTML, with all of its text escaped."""
        names = ["", *self.columns]
        columns = [_aligned(cells) for cells in self.columns.values()]
        if any(self.remarks):
            names.append("")
            columns.append(list(self.remarks))
        style = ' style="text-align: right; white-space: pre; font-family: monospace"'
        cells = [[f"<td{style}>{escape(cell)}</td>" for cell in column] for column in columns]
        rows = "".join(
            f"<tr><th>{escape(label)}</th>{''.join(row)}</tr>"
            for label, *row in zip(self.labels, *cells, strict=True)
        )
        head = "".join(f"<th>{escape(name)}</th>" for name in names)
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
