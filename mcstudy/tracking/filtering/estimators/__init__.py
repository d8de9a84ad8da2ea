"""mcstudy's own estimators. A new one is a module here with its ``METHODS``, named below."""

from importlib import import_module

_MODULES = ("kalman", "joint", "imm", "ptv", "adaptive")

ESTIMATORS = [each for name in _MODULES for each in import_module(f"{__name__}.{name}").METHODS]
