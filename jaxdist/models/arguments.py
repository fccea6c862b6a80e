"""What a model says to a setting, or any other argument, that it does not take."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import wraps
from typing import TypeVar

from jaxdist.errors import JaxdistError, listing
from jaxdist.linear.prediction import Injections
from jaxdist.powerflow.settings import Settings

Result = TypeVar("Result")

_ADVICE = {
    "taps": "Build it on net.with_taps(...), or use jd.FittedTangent(net, settings=True).",
    "capacitors": (
        "Build it on net.with_capacitors(...), or use jd.FittedTangent(net, settings=True)."
    ),
    "source_vm": "Build it on net.replace(source_vm=...), or use jd.FittedTangent(net).",
    "controls": "Fit it on scenarios that were solved with controls=True.",
}


class _ArgumentError(JaxdistError, TypeError):
    """Python's own error for a wrong call is a `TypeError`."""


def refuse_keywords(name: str, given: Iterable[str], taken: Iterable[str]) -> None:
    taken = list(taken)
    for keyword in given:
        if keyword not in taken:
            advice = _ADVICE.get(keyword, f"It takes {listing(taken)}.")
            raise _ArgumentError(f"{name} does not take {keyword}. {advice}")


def call_checked(
    function: Callable[..., Result], name: str, arguments: tuple, keywords: Mapping[str, object]
) -> Result:
    """`function(*arguments, **keywords)`. As for `solve`, a setting of None is not given."""
    try:
        return function(*arguments, **keywords)
    except TypeError:
        if (signature := _signature(function)) is None:
            raise
        try:
            signature.bind(*arguments, **keywords)
        except TypeError as mismatch:
            cause = str(mismatch)
        else:
            raise  # it comes from within the function
    taken = [parameter for parameter in signature.parameters if parameter != "self"]
    unset = [x for x in Settings.__annotations__ if x not in taken and keywords.get(x, 0) is None]
    if unset:
        given = {keyword: x for keyword, x in keywords.items() if keyword not in unset}
        return call_checked(function, name, arguments, given)
    if not any(x.kind is x.VAR_KEYWORD for x in signature.parameters.values()):
        refuse_keywords(name, keywords, taken)
    raise _ArgumentError(f"{name}: {cause}. It takes p and q, and any settings by keyword.")


def _signature(function: Callable[..., object]) -> inspect.Signature | None:
    try:
        return inspect.signature(function)
    except (TypeError, ValueError):
        return None


def predict_checked(
    model: Callable[..., Result], p: Injections, q: Injections, settings: Settings
) -> Result:
    """A prediction of any model, which may be a plain function."""
    return call_checked(model, getattr(model, "__name__", type(model).__name__), (p, q), settings)


def check_predictions_of(kind: type) -> None:
    """Pass every public method of a class that takes injections through `call_checked`."""
    for name, method in list(vars(kind).items()):
        if inspect.isfunction(method) and (name == "__call__" or not name.startswith("_")):
            code = method.__code__
            if name == "__call__" or code.co_varnames[1 : code.co_argcount][:2] == ("p", "q"):
                setattr(kind, name, _checked(method, "" if name == "__call__" else f".{name}"))


def _checked(method: Callable[..., Result], suffix: str) -> Callable[..., Result]:
    @wraps(method)
    def checked(self: object, *arguments: object, **keywords: object) -> Result:
        return call_checked(method, type(self).__name__ + suffix, (self, *arguments), keywords)

    return checked
