"""Reads the saved JSON response of a Prometheus range query."""

import re

import msgspec

from monitor.importers.series.time_series import SeriesFile, TimeSeries, make_series
from monitor.importers.tables import FileError


class _RangeSeries(msgspec.Struct):
    metric: dict[str, str] = {}
    values: list[tuple[float, str | float]] = []  # text, as JSON has no NaN


def recognises(text: str) -> bool:
    return re.match(r'\{|\[\s*[{\]\["]', text) is not None


def parse(text: str) -> SeriesFile:
    series = _parse_range_query(text)
    notes = [f"{one.name} has no finite value" for one in series if not len(one.times)]
    return SeriesFile([one for one in series if len(one.times)], notes)


def _parse_range_query(text: str) -> list[TimeSeries]:
    """Accepts the whole response, its `data`, or only its `result`."""
    try:
        decoded = msgspec.json.decode(text)
        if isinstance(decoded, dict):
            if decoded.get("status") == "error":
                raise FileError(f"is an error from Prometheus: {decoded.get('error')}")
            decoded = decoded.get("data", decoded)
        if isinstance(decoded, dict):
            if decoded.get("resultType", "matrix") != "matrix":
                raise FileError("holds one moment only; save the answer of /api/v1/query_range")
            decoded = decoded.get("result")
        return [
            make_series(
                _name(one.metric), [t for t, _ in one.values], [float(v) for _, v in one.values]
            )
            for one in msgspec.convert(decoded, list[_RangeSeries], strict=False)
        ]
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise FileError(f"is not the JSON of a Prometheus range query: {error}") from None


def _name(metric: dict[str, str]) -> str:
    labels = ",".join(f'{k}="{v}"' for k, v in sorted(metric.items()) if k != "__name__")
    return metric.get("__name__", "value") + (f"{{{labels}}}" if labels else "")
