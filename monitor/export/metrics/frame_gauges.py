"""Renders a frame's columns as gauges, in Prometheus's text format.

prometheus-client writes each gauge's header. It takes 10 µs for a series, which is most of an
evaluation in a large fleet, so polars writes the series.
"""

import io
from collections.abc import Iterator
from typing import NamedTuple

import polars as pl

from monitor.export.compression import CompressedText, compress
from monitor.export.metrics.exposition import MetricSpec, render
from monitor.ledger import arrays

_SERIES_PER_PIECE = 10_000  # about a megabyte of text
_ESCAPES = {"\\": "\\\\", "\n": "\\n", '"': '\\"'}


class GaugeGroup(NamedTuple):
    """Gauges whose values are columns of one frame. Each row of the frame is one series."""

    frame: str
    labels: tuple[str, ...]
    by_column: dict[str, MetricSpec]


class GaugeRenderer:
    """Keeps the last text of each gauge, and renders only those that have changed."""

    def __init__(self) -> None:
        # By metric name: a checksum of its labels and values, and their text.
        self._last: dict[str, tuple[int, list[CompressedText]]] = {}

    def render(self, frame: pl.DataFrame, group: GaugeGroup) -> Iterator[CompressedText]:
        """The text of each gauge, in pieces. A value that is null or not finite gives no series."""
        labels, label_text = frame[list(group.labels)], None
        of_labels = arrays.combined(*map(arrays.hashes, labels)).tobytes()
        for column, spec in group.by_column.items():
            values = frame[column].cast(pl.Float64)
            checksum = hash((of_labels, values.to_numpy().tobytes()))
            if self._last.get(spec.name, (None,))[0] != checksum:
                label_text = _label_text(labels) if label_text is None else label_text
                texts = _gauge_text(spec, label_text, values)
                self._last[spec.name] = checksum, [*map(compress, texts)]
            yield from self._last[spec.name][1]


def _label_text(labels: pl.DataFrame) -> pl.Series:
    pairs = (
        pl.lit(f'{name}="') + pl.col(name).cast(pl.String).str.replace_many(_ESCAPES) + '"'
        for name in sorted(labels.columns)
    )
    return labels.select("{" + pl.concat_str(pairs, separator=",") + "}").to_series()


def _gauge_text(spec: MetricSpec, label_text: pl.Series, values: pl.Series) -> Iterator[bytes]:
    yield render([spec.family(())])
    if (shown := values.is_finite()).any():
        series = pl.DataFrame({"name": label_text, "value": values}).filter(shown)
        for piece in series.iter_slices(_SERIES_PER_PIECE):
            piece.with_columns(name=spec.name + pl.col("name")).write_csv(
                text := io.BytesIO(), include_header=False, separator=" ", quote_style="never"
            )
            yield text.getvalue()
