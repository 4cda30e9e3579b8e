"""The strategy in Ax's snapshots and databases, and two guards on Ax's own saving.

A distribution or an acquisition is saved as a recipe: a maker's name and its arguments,
in plain JSON. Only the `_MAKERS` are called, so loading runs no other code.
"""

import functools
import inspect
import json
import math
import os
import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from ax.api.client import Client
from ax.generation_strategy.generation_node import GenerationNode
from ax.service.ax_client import AxClient
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY
from botorch.acquisition import AcquisitionFunction
from scipy import stats
from torch import Tensor, distributions

import botorch_glw
from botorch_glw._exceptions import InputError
from botorch_glw.ax._strategy import TailNode, generation_strategy
from botorch_glw.inputs._copula import as_joint
from botorch_glw.inputs._distribution import Declared, distribution, truncated
from botorch_glw.inputs._laws import FAMILIES
from botorch_glw.response._focus import numbers_of

_TYPE = "botorch_glw.TailNode"  # Snapshots hold this name, so it is kept for good.
_VERSION = 1
_SCORES = np.array([[-3.0], [-1.0], [0.3], [3.0]])
_LIBRARIES = "scipy.stats.", "torch.", "botorch_glw."
_MODULES = {"scipy": stats, "torch": distributions, "glw": botorch_glw}
_CLASSES = distributions.Distribution, distributions.Transform, AcquisitionFunction
_MAKERS: dict[str, Any] = {
    "float": float,
    "tensor": lambda value, dtype: torch.tensor(value, dtype=getattr(torch, dtype)),
    "freeze": lambda law, *args, **kwargs: law(*args, **kwargs),
    "affine": lambda variable, loc, scale: variable * scale + loc,
    "partial": functools.partial,
    "focus": botorch_glw.Focus,
    "distribution": truncated,
    "categorical": lambda *pairs: distribution("categorical", shares=dict(pairs)),
} | {
    f"{home}.{name}": found
    for home, module in _MODULES.items()
    for name, found in inspect.getmembers(module)
    if isinstance(found, stats.rv_continuous | stats.rv_discrete)
    or (isinstance(found, type) and issubclass(found, _CLASSES))
    or name in FAMILIES["makers"]
}


def _make(recipe: dict[str, Any]) -> Any:
    """Return the object of a JSON object, whose parts have been built already."""
    if "name" not in recipe:
        return recipe
    if not (maker := _MAKERS.get(recipe["name"])):
        raise ValueError(f"{recipe['name']} is not known by name")
    return maker(*recipe["args"], **recipe["kwargs"]) if "args" in recipe else maker


def _build(data: Any) -> Any:
    """Return JSON data with an object in place of each recipe."""
    return json.loads(json.dumps(data), object_hook=_make)


def _call(name: str, /, *args: Any, **kwargs: Any) -> dict[str, Any]:
    return {"name": name, "args": args, "kwargs": kwargs}


def _describe(value: Any) -> Any:
    """Return the recipe of an object, whose arguments `json` describes in turn.

    Raises:
        ValueError: The object could only be saved as code.
    """
    kind = type(value).__name__
    match value:
        case np.ndarray() | np.generic():
            return value.tolist()
        case functools.partial():
            return _call("partial", value.func, *value.args, **value.keywords)
        case Tensor():
            dtype = str(value.dtype).removeprefix("torch.")
            return _call("tensor", value.tolist(), dtype)
        case _ if not value.__module__.startswith(_LIBRARIES):
            kind += " of your own"
        case botorch_glw.Focus(cost=None):
            return _call("focus", **numbers_of(value))
        case type():
            return {"name": f"glw.{value.__name__}"}
        case distributions.Distribution() | distributions.Transform():
            arguments = {
                key: getattr(value, key.replace("base_distribution", "base_dist"))
                for key in inspect.signature(type(value)).parameters
                if key not in ("validate_args", "cache_size", "logits")
            }
            return _call(f"torch.{kind}", **arguments)
        case Declared():
            return _call("distribution", *value.call.args, **value.call.keywords)
        case stats.rv_histogram(_histogram=(_, edges)):
            heights = value.pdf(edges[:-1] + np.diff(edges) / 2)
            return _call("scipy.rv_histogram", [heights, edges], density=True)
        case stats.rv_discrete(xk=values, pk=masses):
            return _call("scipy.rv_discrete", values=[values, masses])
        case stats.rv_continuous() | stats.rv_discrete():
            return {"name": f"scipy.{value.name}"}
        case object(labels=labels, dist=family):
            return _call("categorical", *zip(labels, family.pk, strict=True))
        case object(dist=family, args=args, kwds=kwds):  # Any other frozen one.
            return _call("freeze", family, *args, **kwds)
        case _ if kind in FAMILIES["recipes"]:
            name, positional, keywords = FAMILIES["recipes"][kind]
            args = (getattr(value, key) for key in positional)
            return _call(name, *args, **{key: getattr(value, key) for key in keywords})
    raise ValueError(f"a {kind} holds code")


def _recipe(value: Any, name: str, is_marginal: bool = False) -> Any:
    """Return the argument `name` as strict JSON data, in which infinity is a recipe."""
    try:
        text = json.dumps(value, default=_describe)
        recipe = json.loads(text, parse_constant=functools.partial(_call, "float"))
        twin = _build(recipe)
        if is_marginal and isinstance(recipe, dict):  # A method may be patched.
            ours, theirs = (as_joint([m]).from_normal(_SCORES) for m in (value, twin))
            if not (abs(ours - theirs) <= 1e-6 * np.ptp(ours)).all():
                raise ValueError("its name and parameters give another distribution")
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"`{name}` cannot be saved with an Ax client: {error}. A snapshot holds no "
            "code, only the names and numbers of SciPy's and torch's distributions and "
            "of this package's acquisitions. Set a strategy made of those, or keep "
            "the trials from `client.summarize()`."
        ) from error
    return recipe


def _encode_node(node: TailNode) -> dict[str, Any]:
    arguments = node.arguments
    if not isinstance(arguments["p_x"], Mapping):
        raise InputError(
            "`p_x` cannot be saved with an Ax client unless it is a dict. For a "
            "Gaussian copula, give its marginals as one, and `correlation=`."
        )
    # Pairs, since a database may sort an object's keys and `correlation` needs order.
    p_x = [
        [name, _recipe(marginal, f"p_x[{name!r}]", is_marginal=True)]
        for name, marginal in arguments.pop("p_x").items()
    ]
    options = {name: _recipe(value, name) for name, value in arguments.items()}
    node.forget_fit()  # So that this node goes on as a loaded copy will.
    return {"__type": _TYPE, "version": _VERSION, "p_x": p_x, "options": options}


def _decode_node(version: int, **saved: Any) -> GenerationNode:
    if version > _VERSION:
        raise InputError(
            f"The saved strategy has version {version}, newer than the version "
            f"{_VERSION} that this release reads. Upgrade botorch-glw."
        )
    try:
        saved = _build(saved)
        strategy = generation_strategy(dict(saved["p_x"]), **saved["options"])
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"The saved strategy cannot be rebuilt: {error}.") from error
    return strategy.current_node


def _encode_frame(frame: pd.DataFrame) -> dict[str, Any]:
    """Encode as Ax does, but without its rounding, which turns 1e-11 into zero."""
    table = json.loads(frame.to_json())
    for cells, (_, column) in zip(table.values(), frame.items(), strict=True):
        for row, value in zip(cells, column, strict=True):
            if isinstance(value, float) and math.isfinite(value):
                cells[row] = value
    return {"__type": "DataFrame", "value": json.dumps(table)}


def _unrounded(to_row: Callable[..., Any]) -> Callable[..., Any]:
    """Make Ax's database encoder, which ignores the registry, keep every digit."""

    @functools.wraps(to_row)
    def exact(self: Any, data: Any, *args: Any, **kwargs: Any) -> Any:
        row = to_row(self, data, *args, **kwargs)
        row.data_json = _encode_frame(data.full_df)["value"]
        return row

    return exact


def _rehearsed(save: Callable[..., None]) -> Callable[..., None]:
    """Make `save` write to nowhere first, since Ax empties a file before it encodes."""

    @functools.wraps(save)
    def guarded(self: Any, *args: Any, **kwargs: Any) -> None:
        save(self, os.devnull)
        save(self, *args, **kwargs)

    return guarded


CORE_ENCODER_REGISTRY[TailNode] = _encode_node
CORE_DECODER_REGISTRY[_TYPE] = _decode_node
CORE_ENCODER_REGISTRY.setdefault(pd.DataFrame, _encode_frame)
_CLIENTS: tuple[Any, ...] = (Client, AxClient)
for _client in _CLIENTS:
    _client.save_to_json_file = _rehearsed(_client.save_to_json_file)
# Ax's client has imported this if it found an SQLAlchemy that it can use.
if _database := sys.modules.get("ax.storage.sqa_store.encoder"):
    _database.Encoder.data_to_sqa = _unrounded(_database.Encoder.data_to_sqa)
