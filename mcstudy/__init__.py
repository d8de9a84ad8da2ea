"""Monte Carlo studies with an error bar on every figure.

The names in ``__all__`` are the public API; everything else is private. Each loads on first use,
so that importing the package, or asking the command for help, loads neither Numba nor Dask.
"""

from importlib import import_module
from typing import Any

__version__ = "0.2.0"

_HOMES = {
    # Running studies
    "Study": "study.study",
    "run": "running.run",
    "replay": "running.replay",
    "status": "results.status",
    "summarize": "results.summary",
    "difference": "results.summary",
    "optimum": "results.optima",
    "crossing": "results.optima",
    "combine": "results.combining",
    "sensitivity": "results.sensitivity",
    "tune": "tuning.tune",
    "write_report": "report.page",
    "InputError": "common.errors",
    "RunError": "common.errors",
    "ResultWarning": "common.errors",
    # Writing models
    "Model": "model.model",
    "Section": "model.model",
    "parameter": "model.model",
    "Output": "model.model",
    "stage": "model.model",
    "Streams": "model.streams",
    "Mean": "model.metrics",
    "RMS": "model.metrics",
    "Proportion": "model.metrics",
    "StandardDeviation": "model.metrics",
    "Quantile": "model.metrics",
    "Ratio": "model.metrics",
    # The dusty plasma
    "dust_model": "dust.own_model",
    "render": "dust.frames",
    "consistency": "dust.diagnostics",
    "cramer_rao_bound": "dust.diagnostics",
    "neighbour_ratio": "dust.diagnostics",
    "rms_by_frame": "dust.diagnostics",
    "subpixel_maps": "dust.diagnostics",
    # Real footage
    "locate": "footage.locate",
    "track": "footage.track",
    "Tracker": "footage.tracker",
    # Measuring the plasma
    "infer": "inference.infer",
    "coupling": "inference.diagnostics",
    "phonon_spectra": "inference.diagnostics",
    "pair_correlation": "inference.diagnostics",
    "bond_order": "inference.diagnostics",
    "velocity_distribution": "inference.diagnostics",
}

__all__ = [*_HOMES, "figures"]


def __getattr__(name: str) -> Any:
    if name == "figures":
        return import_module("mcstudy.figures")
    if name not in _HOMES:
        raise AttributeError(f"module 'mcstudy' has no attribute {name!r}")
    return getattr(import_module(f"mcstudy.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
