import math

import polars as pl
from prometheus_client.parser import text_string_to_metric_families

from monitor.export.compression import decompress
from monitor.export.metrics.exposition import gauge, render
from monitor.export.metrics.frame_gauges import GaugeGroup, GaugeRenderer
from monitor.export.metrics.snapshot_gauges import render_snapshot
from tests.support.events import T0, engine_with, sample

GROUP = GaugeGroup(
    "frame",
    ("service", "replica"),
    {x: gauge(f"rejuv_{x}", "service replica", "Help.") for x in "ab"},
)
TEXTS = [
    'say "hi"',
    "back\\slash\\",
    "two\nlines",
    "\\n",
    "a b,c}=",
    "",
    "ünï 名前",
    "cr\r",
    "$1",
    "#",
]
VALUES = [0.0, -1.5, 1e-320, 1e300, 2.0**53, 1790000000.123, None, math.nan, math.inf, 1 / 3]


def text_of(pieces):
    return b"".join(decompress(pieces))


def parsed(text):
    return [family.samples for family in text_string_to_metric_families(text.decode())]


def test_the_text_says_what_the_client_library_would():
    frame = pl.DataFrame({"service": TEXTS, "replica": TEXTS[::-1], "a": VALUES, "b": [True] * 10})
    families = [
        spec.family(
            (row[:2], float(row[2]))
            for row in frame["service", "replica", column].rows()
            if row[2] is not None and math.isfinite(row[2])
        )
        for column, spec in GROUP.by_column.items()
    ]
    assert parsed(text_of(GaugeRenderer().render(frame, GROUP))) == parsed(render(families))


def test_only_what_changed_is_rendered_again():
    frame = pl.DataFrame({"service": ["x"], "replica": ["y"], "a": [1.0], "b": [2.0]})
    renderer = GaugeRenderer()
    first = list(renderer.render(frame, GROUP))
    second = list(renderer.render(frame.with_columns(b=3.0), GROUP))
    assert [new is old for new, old in zip(second, first, strict=True)] == [
        True,
        True,
        False,
        False,
    ]
    assert text_of(second).endswith(b'rejuv_b{replica="y",service="x"} 3.0\n')
    renamed = renderer.render(frame.with_columns(replica=pl.lit("z")), GROUP)
    assert text_of(renamed).count(b'replica="z"') == 2


def test_a_service_can_leave_out_the_series_of_its_replicas():
    events = [sample(T0, service=name, started=T0 - 60) for name in ("large", "small")]
    snapshot = engine_with(events, services={"large": {"replica_metrics": False}}).evaluate(T0)
    text = text_of(render_snapshot(snapshot, GaugeRenderer()))
    labels = [each.labels for samples in parsed(text) for each in samples]
    assert {each["service"] for each in labels if "replica" in each} == {"small"}
    assert {each["service"] for each in labels} == {"large", "small"}
