"""Solvers' parameters: their ranges, and their conversion from text."""

import contextlib
import dataclasses
import difflib
import math
import numbers
import operator
import types
import typing
from collections.abc import Iterable
from typing import Any, Literal

from unspeckle.solvers.errors import ParameterError

_BOUNDS = {
    "above": operator.gt,
    "at_least": operator.ge,
    "below": operator.lt,
    "at_most": operator.le,
}
_KINDS = {float: "a number", int: "a whole number", bool: "true or false", str: "text"}
_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def parameter(
    default: Any = None,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
    odd: bool = False,
) -> Any:
    """Declare a numeric dataclass field and its range.

    Without a default, the field is None until the solver's `defaults` settle it. Annotate it with
    the type that it has from then on, which is all that `solve` ever sees.
    """
    limits = zip(_BOUNDS, (above, at_least, below, at_most), strict=True)
    bounds = {relation: limit for relation, limit in limits if limit is not None}
    return dataclasses.field(default=default, metadata={"bounds": bounds, "odd": odd})


def checked(owner: str, field: dataclasses.Field, annotation: Any, value: Any) -> Any:
    """Return `value` as the type of its field, or say which values the field allows."""
    bounds, odd = field.metadata.get("bounds", {}), field.metadata.get("odd", False)
    limits = " and ".join(
        f"{name.replace('_', ' ')} {limit:.10g}" for name, limit in bounds.items()
    )
    demands = ", ".join(filter(None, ["odd" if odd else "", limits]))
    if field.default is None:
        annotation = annotation | None
    result = converted(owner, field.name, annotation, value, demands)
    if isinstance(result, int | float):
        inside = all(_BOUNDS[relation](result, limit) for relation, limit in bounds.items())
        if not inside or (odd and result % 2 == 0):
            raise _refusal(owner, field.name, annotation, result, demands)
    return result


def converted(owner: str, name: str, annotation: Any, value: Any, demands: str = "") -> Any:
    """Return `value`, which may be text from a command line, as the annotated type."""
    options = _options(annotation)
    if types.NoneType in options and (value is None or _word(value) in ("auto", "none")):
        takes_the_word = any(value in typing.get_args(option) for option in options)
        return value if takes_the_word else None
    for option in options:
        with contextlib.suppress(ValueError, OverflowError):
            return _as_type(option, value)
    raise _refusal(owner, name, annotation, value, demands)


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the nearest known word, or nothing if none is near."""
    nearest = difflib.get_close_matches(word.lower(), list(known), n=1, cutoff=0.5)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def _options(annotation: Any) -> tuple[Any, ...]:
    is_union = typing.get_origin(annotation) in (typing.Union, types.UnionType)
    return typing.get_args(annotation) if is_union else (annotation,)


def _word(value: Any) -> str:
    return value.strip().lower() if isinstance(value, str) else ""


def _as_type(kind: Any, value: Any) -> Any:
    """Convert to one type, or raise ValueError. Types other than the plain ones pass as given."""
    if typing.get_origin(kind) is Literal:
        for choice in typing.get_args(kind):
            if str(value) == str(choice):
                return choice
    elif kind is bool:
        if str(value).lower() in _TRUTHS:
            return _TRUTHS[str(value).lower()]
    elif kind in (int, float):
        if isinstance(value, str | numbers.Real) and not isinstance(value, bool):
            number = float(value)
            if math.isfinite(number) and (kind is float or number.is_integer()):
                return kind(number)
    elif kind is not types.NoneType and (kind is not str or isinstance(value, str)):
        return value
    raise ValueError(value)


def _refusal(owner: str, name: str, annotation: Any, value: Any, demands: str) -> ParameterError:
    allowed: list[str] = []
    for option in _options(annotation):
        if typing.get_origin(option) is Literal:
            allowed += map(repr, typing.get_args(option))
        elif option in _KINDS:
            allowed.append(_KINDS[option])
    wanted = ", ".join(filter(None, [" or ".join(allowed), demands]))
    return ParameterError(f"{owner}: {name} must be {wanted}; got {value!r}.")
