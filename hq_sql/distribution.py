"""The module that pickles of release 1 name for the result of `Sketch.to_scipy`."""

from hq_sql.views.distribution import _Sketched

__all__ = ["_Sketched"]
