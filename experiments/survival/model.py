"""Three ways to estimate a treatment's log hazard ratio from a trial with censored survival times.

Each fit maximises its likelihood over one parameter, with the others profiled out.
"""

from typing import Literal

import numpy as np

from mcstudy import (
    RMS,
    Mean,
    Model,
    Output,
    Proportion,
    Section,
    StandardDeviation,
    parameter,
    stage,
)

Z_95 = 1.959964


class Trial(Section):
    patients: int = parameter(500, "Patients, each treated or not by the toss of a coin", ge=10)
    effect: float = parameter(-0.5, "True log hazard ratio of the treatment")
    rate: float = parameter(0.1, "Cumulative hazard of the untreated at one year", gt=0)
    shape: float = parameter(1.0, "Weibull shape: at 1 the hazard is constant", gt=0)
    follow_up: float = parameter(5.0, "Time at which survivors are censored", units="year", gt=0)


class Analysis(Section):
    fit: Literal["exponential", "weibull", "cox"] = parameter("cox", "The model that is fitted")


@stage(
    {
        "time": Output("time to the event or to censoring", units="year", dims=("patient",)),
        "event": Output("1 if the event was seen", dims=("patient",)),
        "treated": Output("1 if treated", dims=("patient",)),
    },
    seconds=1e-4,
)
def enrol(trial, rng):
    treated = rng.random(trial.patients) < 0.5
    rate = trial.rate * np.exp(trial.effect * treated)
    time = (rng.exponential(size=trial.patients) / rate) ** (1 / trial.shape)
    return {
        "time": time.clip(max=trial.follow_up),
        "event": time < trial.follow_up,
        "treated": treated,
    }


def newton(derivatives, start):
    """Return where a concave function is greatest, from its slope and its negated curvature."""
    for _ in range(50):
        slope, information = derivatives(start)
        start += (step := np.clip(slope / information, -0.5, 0.5))
        if abs(step) < 1e-9:
            return start, information
    raise ArithmeticError("the fit does not converge")


def exponential(time, event, treated):
    arms = np.array([1 - treated, treated])
    events = arms @ event
    return np.diff(np.log(events / (arms @ time))).item(), (1 / events).sum()


def weibull(time, event, treated):
    arms, logs = np.array([1 - treated, treated]), np.log(time)
    events = arms @ event

    def moments(shape):
        """The mean and the variance of log time in each arm, weighted by the hazard."""
        weights = arms * time**shape
        mean, square = (weights @ logs**power / weights.sum(axis=1) for power in (1, 2))
        return mean, square - mean**2

    def derivatives(shape):
        mean, variance = moments(shape)
        slope = events.sum() / shape + event @ logs - events @ mean
        return slope, events.sum() / shape**2 + events @ variance

    shape, information = newton(derivatives, 1.0)
    estimate, variance = exponential(time**shape, event, treated)
    return estimate, variance + np.diff(moments(shape)[0]).item() ** 2 / information


def cox(time, event, treated):
    order = np.argsort(-time)
    seen, treated = event[order] == 1, treated[order]
    ones, zeros = (np.cumsum(arm)[seen] for arm in (treated, 1 - treated))  # at risk

    def derivatives(effect):
        share = ones / (ones + zeros * np.exp(-effect))
        return treated[seen].sum() - share.sum(), share @ (1 - share)

    estimate, information = newton(derivatives, 0.0)
    return estimate, 1 / information


@stage(
    {
        "estimate": Output("estimated log hazard ratio"),
        "error": Output("error of the estimate"),
        "reported_se": Output("standard error that the fit reports"),
        "covered": Output("95% intervals that hold the true effect"),
    },
    seconds=3e-4,
)
def analyse(time, event, treated, fit, effect):
    if not (event @ treated and event @ (1 - treated)):
        raise ArithmeticError("an arm has no event")
    fits = {"exponential": exponential, "weibull": weibull, "cox": cox}
    estimate, variance = fits[fit](time, event, treated)
    error, se = estimate - effect, variance**0.5
    return {
        "estimate": estimate,
        "error": error,
        "reported_se": se,
        "covered": abs(error) < Z_95 * se,
    }


model = Model(
    "survival",
    sections={"trial": Trial, "analysis": Analysis},
    stages=[enrol, analyse],
    dims={"patient": lambda patients: patients},
    metrics={
        "bias": Mean("error", "Bias of the log hazard ratio"),
        "empirical_se": StandardDeviation("estimate", "Empirical standard error"),
        "coverage": Proportion("covered", "Coverage of the 95% interval"),
        "model_se": RMS("reported_se", "Average standard error that the fit reports"),
        "rmse": RMS("error", "Root mean squared error"),
    },
)
