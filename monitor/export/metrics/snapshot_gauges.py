"""The gauges of reliability, aging and forecasts. Rendered once per evaluation, not per scrape."""

import hashlib

import polars as pl

from monitor.analysis import systems
from monitor.export.compression import CompressedText
from monitor.export.metrics.exposition import gauge
from monitor.export.metrics.frame_gauges import GaugeGroup, GaugeRenderer
from monitor.snapshot import Snapshot, internals

# Causes and versions are free text from events, so their number and length are limited.
_MAX_CAUSES, _MAX_VERSIONS, _MAX_LABEL_LENGTH = 5, 3, 60


def _group(frame: str, labels: str, *gauges: tuple[str, str, str]) -> GaugeGroup:
    """Each gauge is (metric name, column, help text)."""
    by_column = {column: gauge(name, labels, text) for name, column, text in gauges}
    return GaugeGroup(frame, tuple(labels.split()), by_column)


# fmt: off
# The groups that `render_snapshot` reads unchanged from the snapshot's attribute `frame`.
_SNAPSHOT_GROUPS = (
    _group(
        "reliability", "service window",
        ("rejuv_availability_ratio", "availability",
         "Availability over the window: 1 - downtime / observed time."),
        ("rejuv_mtbf_seconds", "mtbf_seconds",
         "Mean time between failures: up-time / outages, over the window."),
        ("rejuv_mtbf_lower_seconds", "mtbf_lower_seconds",
         "Lower confidence bound on the MTBF."),
        ("rejuv_mtbf_upper_seconds", "mtbf_upper_seconds",
         "Upper confidence bound on the MTBF."),
        ("rejuv_mttr_seconds", "mttr_seconds",
         "Mean time to recovery: mean length of the outages that ended in the window."),
        ("rejuv_mttf_seconds", "mttf_seconds",
         "Mean time to failure of a replica: running time / replica failures."),
        ("rejuv_failure_rate_per_second", "failure_rate_per_second",
         "Outages per observed second."),
        ("rejuv_window_failures", "failures",
         "Number of outages that began in the window."),
        ("rejuv_window_replica_failures", "replica_failures",
         "Number of replica failures in the window."),
        ("rejuv_downtime_seconds", "downtime_seconds",
         "Unplanned downtime in the window."),
        ("rejuv_planned_downtime_seconds", "planned_downtime_seconds",
         "Planned downtime in the window."),
        ("rejuv_observed_seconds", "observed_seconds",
         "Time in the window during which the service was observed."),
        ("rejuv_coverage_ratio", "coverage",
         "Share of the window that was observed, counted from the service's `since`."),
        ("rejuv_objective_ratio", "objective",
         "The configured availability SLO (`objective`)."),
        ("rejuv_error_budget_left_ratio", "error_budget_left",
         "Share of the SLO's error budget that is left in the window."),
        ("rejuv_error_budget_left_seconds", "error_budget_left_seconds",
         "Downtime that the SLO still allows in the window."),
    ),
    _group(
        "services", "service",
        ("rejuv_service_up", "up",
         "1 if the service is up, 0 if it is down; absent while that is unknown."),
        ("rejuv_outage_start_timestamp_seconds", "down_since",
         "Unix time at which the current outage began."),
        ("rejuv_observe_mode", "observing",
         "1 if the service's mode is `observe`, in which rejuv restarts nothing."),
        ("rejuv_replicas_running", "replicas",
         "Number of replicas that are known to be running."),
        ("rejuv_service_last_event_timestamp_seconds", "last_event",
         "Unix time of the service's newest event."),
    ),
    _group(
        "aging", "service",
        ("rejuv_weibull_failures", "failures",
         "Number of replica failures that the Weibull lifetime model is fitted to."),
        ("rejuv_weibull_shape", "shape",
         "Weibull shape of replica lifetimes; above 1, the failure risk rises with age."),
        ("rejuv_weibull_shape_lower", "shape_lower",
         "Lower confidence bound on the Weibull shape."),
        ("rejuv_weibull_shape_upper", "shape_upper",
         "Upper confidence bound on the Weibull shape."),
        ("rejuv_weibull_scale_seconds", "scale_seconds",
         "Weibull scale of replica lifetimes: the age by which 63% of replicas fail."),
        ("rejuv_weibull_scale_lower_seconds", "scale_lower_seconds",
         "Lower confidence bound on the Weibull scale."),
        ("rejuv_weibull_scale_upper_seconds", "scale_upper_seconds",
         "Upper confidence bound on the Weibull scale."),
        ("rejuv_wear_out", "wears_out",
         "1 if the evidence shows that replicas fail more often as they age."),
        ("rejuv_optimal_restart_age_seconds", "optimal_age_seconds",
         "Replica age at which a planned restart minimises the expected cost."),
        ("rejuv_restart_saving_ratio", "saving",
         "Share of the run-to-failure cost that restarting at the optimal age saves."),
    ),
    _group(
        "replicas", "service replica",
        ("rejuv_replica_age_seconds", "age_seconds",
         "Time since the replica last started."),
    ),
    _group(
        "clock_skews", "service",
        ("rejuv_clock_skew_seconds", "skew_seconds",
         "Largest difference among the replicas between a sample's timestamp and its arrival. "
         "Positive is a fast clock; negative is a slow clock or a slow delivery."),
    ),
    _group(
        "timetable", "service replica",
        ("rejuv_restart_due", "due",
         "1 if a trigger calls for a restart now, whatever the mode and the guards say."),
        ("rejuv_next_restart_timestamp_seconds", "due_at",
         "Unix time at which the replica's restart is or will be due."),
    ),
    _group(
        "forecasts", "service replica resource",
        ("rejuv_resource_value", "value",
         "Latest reading of the resource, in its own unit."),
        ("rejuv_resource_limit", "limit",
         "Limit that applies to the resource, in its own unit."),
        ("rejuv_resource_aging", "aging",
         "1 if the resource keeps moving toward exhaustion, as with a leak."),
        ("rejuv_resource_rate_per_second", "rate_per_second",
         "Robust estimate of an aging resource's change per second."),
        ("rejuv_time_to_exhaustion_seconds", "time_to_exhaustion_seconds",
         "Forecast time until the resource reaches its limit."),
        ("rejuv_time_to_exhaustion_lower_seconds", "time_to_exhaustion_lower_seconds",
         "Lower end of the 90% interval of the time to exhaustion."),
        ("rejuv_time_to_exhaustion_upper_seconds", "time_to_exhaustion_upper_seconds",
         "Upper end of the 90% interval of the time to exhaustion."),
    ),
    _group(
        "survivability", "service",
        ("rejuv_time_to_detect_seconds", "time_to_detect_seconds",
         "Mean time from an incident's start to its detection."),
        ("rejuv_time_to_respond_seconds", "time_to_respond_seconds",
         "Mean time from an incident's detection to the response."),
        ("rejuv_time_to_recover_seconds", "time_to_recover_seconds",
         "Mean time to recovery (MTTR) in the longest window."),
        ("rejuv_degradation_ratio", "degradation_ratio",
         "Mean share of the service's capacity that is left during an incident."),
        ("rejuv_survivability_index_per_second", "index_per_second",
         "Survivability index: share of disruptions recovered from / MTTR."),
        ("rejuv_rto_breaches", "rto_breaches",
         "Outages in the longest window that outlasted the recovery time objective `rto`."),
    ),
)
_FAILURE_MODES = _group(
    "failure_modes", "service cause",
    ("rejuv_failure_mode_incidents", "incidents",
     "Number of incidents with this cause in the longest window."),
    ("rejuv_failure_mode_severity", "severity",
     "FMEA severity score of the cause, from 1 to 10 (worst)."),
    ("rejuv_failure_mode_occurrence", "occurrence",
     "FMEA occurrence score of the cause, from 1 to 10 (most frequent)."),
    ("rejuv_failure_mode_detection", "detection",
     "FMEA detection score of the cause, from 1 to 10 (slowest to detect)."),
    ("rejuv_failure_mode_rpn", "rpn",
     "Risk priority number of the cause: severity x occurrence x detection."),
    ("rejuv_failure_mode_rpn_upper", "rpn_at_most",
     "Risk priority number of the cause, with each unknown score taken as 10."),
)
_RELEASES = _group(
    "releases", "service version",
    ("rejuv_release_running_seconds", "running_seconds",
     "Total running time of the version's replicas."),
    ("rejuv_release_failures", "failures",
     "Number of failures of the version's replicas."),
    ("rejuv_release_mttf_seconds", "mttf_seconds",
     "Mean time to failure of the version's replicas: running time / failures."),
    ("rejuv_release_mttf_lower_seconds", "mttf_lower_seconds",
     "Lower confidence bound on the version's MTTF."),
    ("rejuv_release_mttf_upper_seconds", "mttf_upper_seconds",
     "Upper confidence bound on the version's MTTF."),
)
_REQUESTS = _group(
    "requests", "service version",
    ("rejuv_request_failure_ratio", "failure_probability",
     "Share of the version's requests that failed (Nelson's estimate)."),
    ("rejuv_request_failure_lower_ratio", "failure_probability_lower",
     "Exact lower confidence bound on the request failure ratio."),
    ("rejuv_request_failure_upper_ratio", "failure_probability_upper",
     "Exact upper confidence bound on the request failure ratio."),
    ("rejuv_profile_failure_ratio", "profile_failure_probability",
     "Request failure ratio, weighted by the operational profile (Brown-Lipow)."),
    ("rejuv_profile_failure_lower_ratio", "profile_failure_probability_lower",
     "Lower confidence bound on the profile-weighted failure ratio."),
    ("rejuv_profile_failure_upper_ratio", "profile_failure_probability_upper",
     "Upper confidence bound on the profile-weighted failure ratio."),
)
_GROWTH = _group(
    "growth", "service",
    ("rejuv_growth_trend", "direction",
     "1 if outages are getting rarer, -1 if they are getting more frequent, else 0."),
    ("rejuv_growth_laplace", "laplace",
     "Laplace trend statistic of the outages; negative means that they get rarer."),
    ("rejuv_growth_mtbf_seconds", "mtbf_seconds",
     "Current MTBF, according to the best reliability growth model."),
    ("rejuv_growth_mtbf_lower_seconds", "mtbf_lower_seconds",
     "Lower confidence bound on the growth model's current MTBF."),
    ("rejuv_growth_mtbf_upper_seconds", "mtbf_upper_seconds",
     "Upper confidence bound on the growth model's current MTBF."),
    ("rejuv_growth_mtbf_requests", "mtbf_requests",
     "Current mean requests between failures, if growth is measured in requests."),
    ("rejuv_growth_expected_failures", "expected_failures",
     "Number of outages expected over the next `growth.horizon`, given a quarter as much history."),
    ("rejuv_growth_expected_failures_lower", "expected_failures_lower",
     "Lower end of the prediction interval for the number of outages."),
    ("rejuv_growth_expected_failures_upper", "expected_failures_upper",
     "Upper end of the prediction interval for the number of outages."),
    ("rejuv_growth_faults_left", "faults_left",
     "Estimated faults left, if the best growth model has a finite number of them."),
    ("rejuv_growth_time_to_objective_seconds", "time_to_objective_seconds",
     "Forecast time until the service meets its SLO (`objective`)."),
)
_GROWTH_MODEL = _group(
    "growth", "service model",
    ("rejuv_growth_model_info", "one",
     "Always 1; the label `model` names the best reliability growth model."),
)
_SYSTEMS = _group(
    "systems", "system window",
    ("rejuv_system_modelled_availability_ratio", "modelled_availability",
     "Availability of the system if its services failed independently."),
    ("rejuv_system_observed_availability_ratio", "observed_availability",
     "Availability of the system, from its services' actual outages."),
    ("rejuv_system_window_failures", "observed_failures",
     "Number of system outages in the window, from its services' actual outages."),
    ("rejuv_system_mtbf_seconds", "mtbf_seconds",
     "Modelled mean time between the system's failures."),
    ("rejuv_system_mission_reliability_ratio", "mission_reliability",
     "Modelled probability that the system lasts its `mission` without an outage."),
)
_IMPORTANCE = _group(
    "importance", "system window service",
    ("rejuv_system_downtime_share_ratio", "share",
     "Share of modelled system downtime that would go if this service never failed."),
    ("rejuv_system_birnbaum_importance", "birnbaum",
     "Birnbaum importance: probability that the system is up only if this service is."),
)
_CUT_SETS = _group(
    "systems", "system",
    ("rejuv_system_cut_sets", "count",
     "Number of minimal sets of services whose joint failure takes the system down."),
    ("rejuv_system_smallest_cut_set", "smallest",
     "Size of the smallest cut set; 1 means a single point of failure."),
)
# fmt: on

SPECS = tuple(
    spec
    for group in (
        *_SNAPSHOT_GROUPS,
        _FAILURE_MODES,
        _RELEASES,
        _REQUESTS,
        _GROWTH,
        _GROWTH_MODEL,
        _SYSTEMS,
        _IMPORTANCE,
        _CUT_SETS,
    )
    for spec in group.by_column.values()
)


def render_snapshot(snapshot: Snapshot, renderer: GaugeRenderer) -> list[CompressedText]:
    newest = -pl.col("last_seen")
    frames = [
        *((_frame_of(snapshot, group.frame), group) for group in _SNAPSHOT_GROUPS),
        (
            _limit_cardinality(snapshot.failure_modes, "cause", pl.col("rank"), _MAX_CAUSES),
            _FAILURE_MODES,
        ),
        (_limit_cardinality(snapshot.releases, "version", newest, _MAX_VERSIONS), _RELEASES),
        (_limit_cardinality(snapshot.requests, "version", newest, _MAX_VERSIONS), _REQUESTS),
    ]
    history = internals(snapshot).history
    unexported = history.services["service"].filter(
        history.setting(lambda s: s.replica_metrics) == 0
    )
    texts: list[CompressedText] = []
    for frame, group in frames:
        if "replica" in group.labels and len(unexported):
            frame = frame.filter(~pl.col("service").is_in(unexported.implode()))
        texts += renderer.render(frame, group) if len(frame) else ()
    return texts


def _limit_cardinality(
    frame: pl.DataFrame, label: str, order: pl.Expr, max_rows: int
) -> pl.DataFrame:
    """Keeps each service's first `max_rows` rows in `order`, and shortens their `label`."""
    if frame.is_empty():
        return frame
    if len(frame) > max_rows:
        first = frame.lazy().filter(order.rank("ordinal").over("service") <= max_rows)
        frame = first.collect(engine="in-memory")
    labels = pl.Series(
        label, [_shorten_label(text or "") for text in frame[label].to_list()], pl.String
    )
    return frame.with_columns(labels).unique(["service", label], keep="last", maintain_order=True)


def _shorten_label(text: str) -> str:
    """Cuts a long value, and ends it with a hash so that it stays distinct."""
    if len(text) <= _MAX_LABEL_LENGTH:
        return text
    return f"{text[: _MAX_LABEL_LENGTH - 9]}~{hashlib.sha256(text.encode()).hexdigest()[:8]}"


def render_growth(growth: pl.DataFrame, renderer: GaugeRenderer) -> list[CompressedText]:
    directions = {"improving": 1, "steady": 0, "worsening": -1}
    growth = growth.with_columns(
        direction=pl.col("trend").replace_strict(directions, default=None, return_dtype=pl.Int8),
        one=pl.when(pl.col("model").is_not_null()).then(1),
    )
    return [*renderer.render(growth, _GROWTH), *renderer.render(growth, _GROWTH_MODEL)]


def render_systems(assessed: list[systems.Json], renderer: GaugeRenderer) -> list[CompressedText]:
    if not assessed:
        return []
    cuts = [
        (s["system"], s["cut_set_count"], len(s["cut_sets"][0])) for s in assessed if s["cut_sets"]
    ]
    counted = pl.DataFrame(cuts, {"system": str, "count": float, "smallest": float}, orient="row")
    groups = zip(
        (*systems.frames(assessed), counted), (_SYSTEMS, _IMPORTANCE, _CUT_SETS), strict=True
    )
    return [text for frame, group in groups for text in renderer.render(frame, group)]


def _frame_of(snapshot: Snapshot, name: str) -> pl.DataFrame:
    if name == "clock_skews":
        skew = pl.col("skew_seconds")
        by_service = internals(snapshot).evidence.clock_skews.group_by("service")
        return by_service.agg(skew.get(skew.abs().arg_max())).sort("service")
    return internals(snapshot).timetable if name == "timetable" else getattr(snapshot, name)
