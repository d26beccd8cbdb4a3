"""Prints the result of `rejuv growth` as text and tables."""

import math
from collections.abc import Mapping
from functools import partial

import typer

from monitor.cli.shared.output import print_table
from monitor.models.growth import Assessment, Fit, Prediction
from monitor.units import format_estimate


def format_span(length: float, unit: str | None) -> str:
    return f"{format_estimate(length)} {unit or ''}".rstrip()


def format_parameters(parameters: Mapping[str, float] | None) -> str:
    return " ".join(f"{name}={value:.5g}" for name, value in (parameters or {}).items())


def summary(assessment: Assessment, unit: str | None) -> str:
    return assessment.summary(partial(format_span, unit=unit))


def print_assessment(
    assessment: Assessment,
    unit: str | None,
    horizon: float,
    mission: float | None,
    asked_for_target: bool,
) -> None:
    typer.echo(summary(assessment, unit))
    if assessment.laplace is not None and assessment.trend_p_value is not None:
        bursts = ", allowing for bursts" if assessment.dispersion > 1 else ""
        typer.echo(
            f"Laplace test: u = {assessment.laplace:.3f}, "
            f"p = {assessment.trend_p_value:.2g}{bursts}."
        )
    if not assessment.failures:
        return
    typer.echo()
    fits = sorted(assessment.fits, key=lambda fit: math.inf if fit.aic is None else fit.aic)
    print_table(
        ("Model", "AIC", "Fit p", "Forecast score", "Held-out score", "", "Parameters"),
        [_row(fit, assessment.best) for fit in fits if fit.params is not None],
    )
    notes: dict[str, list[str]] = {}
    for fit in fits:
        if fit.reason:
            notes.setdefault(_note(fit), []).append(fit.model)
    if notes:
        typer.echo("".join(f"{', '.join(names)}: {note}.\n" for note, names in notes.items()))
    if assessment.best is None:
        return
    suffix, predicted = f" ({unit})" if unit else "", assessment.predictions
    rows = {
        "Intensity" + (f" (1/{unit})" if unit else ""): predicted.intensity,
        f"MTBF{suffix}": predicted.mtbf,
        f"Failures expected in the next {format_span(horizon, unit)}": predicted.expected_failures,
        f"Time to the next failure{suffix}": predicted.time_to_next_failure,
        "Faults left": predicted.faults_left,
    }
    if mission:
        rows[f"Reliability over {format_span(mission, unit)}"] = predicted.reliability
    if asked_for_target:
        rows[f"Further time to the target{suffix}"] = predicted.time_to_target
    print_table(
        ("Prediction", "Best model", f"{assessment.confidence:.0%} interval", "Plausible models"),
        [(label, *_cells(prediction)) for label, prediction in rows.items()],
    )
    for label, prediction in rows.items():
        if prediction.reason:
            typer.echo(f"{label}: {prediction.reason}.")


def _row(fit: Fit, best: str | None) -> tuple[str | None, ...]:
    numbers = (
        (fit.aic, ".3f"),
        (fit.goodness_of_fit, ".2f"),
        (fit.predictive_score, "+.3f"),
        (fit.holdout_score, "+.1f"),
    )
    return (
        fit.model,
        *(None if value is None else format(value, form) for value, form in numbers),
        "best" if fit.model == best else "plausible" if fit.plausible else "",
        format_parameters(fit.params),
    )


def _note(fit: Fit) -> str:
    return f"no estimate: {fit.reason}" if fit.params is None else str(fit.reason)


def _cells(prediction: Prediction) -> tuple[str | None, ...]:
    def between(low: float | None, high: float | None) -> str | None:
        if low is None:
            return None
        return (
            f"{format_estimate(low)} or more"
            if high is None
            else f"{format_estimate(low)} to {format_estimate(high)}"
        )

    return (
        None if prediction.value is None else format_estimate(prediction.value),
        between(prediction.lower, prediction.upper),
        between(prediction.band_lower, prediction.band_upper),
    )
