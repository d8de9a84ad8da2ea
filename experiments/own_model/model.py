"""A European call option on a stock that follows geometric Brownian motion."""

import numpy as np

from mcstudy import RMS, Mean, Model, Output, Proportion, Section, parameter, stage


class Market(Section):
    spot: float = parameter(100.0, "Price of the stock today", units="EUR", gt=0)
    rate: float = parameter(0.05, "Risk-free interest rate", units="1/year")
    volatility: float = parameter(0.2, "Volatility of the stock", units="1/sqrt(year)", ge=0)
    years: float = parameter(1.0, "Time to expiry", units="year", gt=0)


class Option(Section):
    strike: float = parameter(100.0, "Price at which the holder may buy", units="EUR", gt=0)


@stage({"log_return": Output("log return of the stock at expiry")}, seconds=5e-5)
def trade(market, rng):
    drift = (market.rate - market.volatility**2 / 2) * market.years
    return {"log_return": rng.normal(drift, market.volatility * np.sqrt(market.years))}


@stage({"payoff": Output("discounted payoff", units="EUR"), "exercised": Output("exercised calls")})
def expire(log_return, market, strike):
    gain = max(market.spot * np.exp(log_return) - strike, 0.0)
    return {"payoff": gain * np.exp(-market.rate * market.years), "exercised": gain > 0}


def payoffs(results):
    """The chance that the payoff exceeds a level. The area under a curve is the price."""
    from matplotlib.figure import Figure

    figure = Figure((5.6, 3.7), layout="constrained")
    axes = figure.add_subplot(xlabel="discounted payoff (EUR)", ylabel="chance of more")
    swept = [dim for dim in results.payoff.dims if dim != "member"]
    middle = {dim: results.sizes[dim] // 2 for dim in swept[1:]}
    for place in range(results.sizes[swept[0]]) if swept else [0]:
        payoff = results.payoff.isel(middle | dict.fromkeys(swept[:1], place)).dropna("member")
        values = np.sort(payoff.values)
        levels = np.linspace(0, np.quantile(values, 0.995), 200)
        chances = 1 - np.searchsorted(values, levels, "right") / values.size
        axes.plot(levels, chances, label=", ".join(f"{d} = {payoff[d].item():g}" for d in swept))
    if swept:
        axes.legend(frameon=False)
    return figure


model = Model(
    "call option",
    sections={"market": Market, "option": Option},
    stages=[trade, expire],
    metrics={
        "price": Mean("payoff"),
        "in_money": Proportion("exercised"),
        "move": RMS("log_return"),
    },
    figures=[payoffs],
)
