"""What a type checker is told of `summarize`, whose result depends on its source."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar, cast, overload

import polars as pl


class _SparkFrame(Protocol):
    """A Spark DataFrame, whether or not a checker can find pyspark."""

    def createOrReplaceTempView(self, name: str) -> None: ...


Frame = TypeVar("Frame", bound=_SparkFrame)
Rest = ParamSpec("Rest")


class Summarize(Protocol[Rest]):
    @overload
    def __call__(self, source: Frame, *args: Rest.args, **options: Rest.kwargs) -> Frame: ...  # type: ignore[overload-overlap]
    @overload
    def __call__(self, source: object, *args: Rest.args, **options: Rest.kwargs) -> pl.DataFrame: ...


def typed_by_source(function: Callable[Concatenate[Any, Rest], Any]) -> Summarize[Rest]:
    """The function as it is. Plain overloads would spell out each of its options three times."""
    return cast("Summarize[Rest]", function)
