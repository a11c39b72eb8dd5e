"""KLAP for pyMOR: the nearest passive model to an `LTIModel`, `PHLTIModel` or `SecondOrderModel`."""

from ._reductor import KLAPReductor, check_passivity, passivate

__all__ = ["KLAPReductor", "check_passivity", "passivate"]
