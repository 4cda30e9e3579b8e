"""`load`: the only code that knows how earlier releases pickled their objects.

The formats are those of commits 0135dfc (1), 664a03c (2) and ebda947 (3). Their private
classes are read as inert records, and never as a class that has the same name today. A
public object is first left empty, and is filled once the whole file has been read.
Whatever holds such an object, a container or an object of the user's, therefore needs
no conversion.
"""

from __future__ import annotations  # So that help() shows aliases by name.

import dataclasses
import functools
import importlib
import inspect
import pickle
import zipfile
from os import PathLike
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np
import torch
from botorch.exceptions import BotorchWarning
from botorch.models import ModelList, ModelListGP, SingleTaskGP
from botorch.posteriors import GPyTorchPosterior
from scipy.stats import norm, uniform
from torch.nn import Module

import botorch_glw as glw
from botorch_glw._checks import Array, as_path
from botorch_glw._exceptions import InputError, warn
from botorch_glw.inputs._distribution import truncated

_TORCH_MAGIC = 0x1950A86A20F9469CFC6C  # Begins torch's format from before zip archives.
_WARPS = "identity", "exp", "sinh", "power", "bilog", "step", "jump", "reciprocal"
# The arguments of the classes that were pickled as a call, under format 1's names.
_ARGUMENTS = {
    "_Record": "fit size data noise_kind",
    "FitRecord": "fit size data noise_kind",
    "Estimate": "values weights bandwidth surrogate device focus",
    "SurrogateResponse": "belief candidates mean variance samples link",
}


class Record(Module):
    """An object of an earlier release as it was stored: its attributes, or its `args`.

    Being a module, it also gives the buffers and submodules of an old model by name.
    """

    def __new__(cls, *args: Any) -> Any:
        self = super().__new__(cls)
        Module.__init__(self)
        names = _ARGUMENTS.get(cls.__name__, "").split()
        vars(self).update(zip(names, args, strict=False), args=args)
        return self

    def __init__(self, *args: Any) -> None:
        """Do nothing, in place of a constructor or of a method that a pickle names."""

    cdf = sf = ppf = isf = logpdf = _load_state_hook_ignore_shapes = __init__


def _fields(old: Any) -> dict[str, Any]:
    """Return the attributes of an old object or state, without leading underscores.

    Format 2 kept those of a public object in its `core`.
    """
    state = old if isinstance(old, dict) else vars(old)
    own = {name.removeprefix("_"): value for name, value in state.items()}
    return _fields(own["core"]) if "core" in own else own


def _arguments(function: Any, own: dict[str, Any]) -> dict[str, Any]:
    """Return the old fields that are set, and are arguments of today's `function`."""
    names = inspect.signature(function).parameters
    return {name: own[name] for name in names if own.get(name) is not None}


def _public_class(target: Any) -> Any:
    """Return the nearest class of the package from which an object derives, if any."""
    kinds = type(target).__mro__
    return next((k for k in kinds if vars(glw).get(k.__name__) is k), None)


def _become(target: Any, new: Any) -> None:
    """Turn `target` into `new` in place, so that all references to it stay valid."""
    object.__setattr__(target, "__class__", type(new))
    object.__setattr__(target, "__dict__", vars(new))


def _caution(message: str) -> None:
    warn(f"In the loaded file, {message}", BotorchWarning)


def _read_marginal(old: Any) -> tuple[Any, ...]:
    """Return an input of format 1 or 2 as its kind and arguments, as in format 3."""
    own = _fields(old)
    if "function" in own:
        given = own["function"], own["label"], own["parents"]
        return "conditional", *given, {}, own["discrete"]
    if "log_masses" in own:
        endless = own["lower"] == -np.inf, own["upper"] == np.inf
        return "discrete", (own["values"], np.exp(own["log_masses"]), endless), None
    if "source" in own:
        return "continuous", own["source"], own["name"], own["start"]
    source = own["cdf"].__self__  # Format 1 wrapped a distribution of torch.
    return "continuous", getattr(source, "_source", source), "p_x", None


def _read_copula(old: Any) -> Any:
    """Return the distribution of the inputs, from an old record or state of it.

    No constructor takes the table of a count or a tabulated copula, so this goes by the
    state that a `GaussianCopula` has had since format 3.
    """
    own: Any = {"names": None, "blocks": {}} | _fields(old) | {"held": None}
    if "marginals" in own:
        own["entries"] = entries = list(map(_read_marginal, own["marginals"]))
        own["repairs"] = (
            [entry[1] for entry in entries if entry[0] == "continuous"],
            [pair for m in own["marginals"] for pair in getattr(m, "inverses", ())],
        )
        own["blocks"] = {
            start: ("student", block._df, block._root @ block._root.T)
            if hasattr(block, "_df")
            else ("tabulated", block._copula)
            for start, block in own["blocks"].items()
        }
    # Format 3 passed on, as it was, a marginal of format 1 that it would have refused.
    own["entries"] = [
        _read_marginal(entry[1]) if entry[0] == "unchecked" else entry
        for entry in own["entries"]
    ]
    copula = object.__new__(glw.GaussianCopula)
    copula.__setstate__(own)
    return copula


def _read_candidates(old: Any) -> Any:
    """Return a set with the points, weights and distribution of an old one."""
    own = _fields(old)
    X = np.asarray(own["X"])
    result = None
    free = np.delete(X, list(own["fixed"]), axis=1)
    holder = own | _fields(own["density"]) | _fields(own["inputs"] or {})
    try:
        if p_x := holder.get("copula") or holder.get("joint"):
            p_x = p_x if isinstance(p_x, glw.GaussianCopula) else _read_copula(p_x)
            if own["inputs"]:
                # Format 1 did not record which ends of the box were the default.
                default = np.isclose(abs(holder["limits"]), norm.isf(1e-9), 1e-4)
                ends = np.where(default, [[-np.inf], [np.inf]], holder["bounds"])
                asked = holder.get("asked", ends)
                result = glw.CandidateSet.from_distribution(p_x, asked, n=8)
            else:
                result = glw.CandidateSet.from_points(free, p_x)
    except (InputError, AssertionError) as error:
        _caution(f"a CandidateSet keeps its points but not its `p_x`: {error}")
    result = result or glw.CandidateSet.from_samples(free)
    # The seed is not on record, so the points cannot be drawn again.
    result = result.with_fixed_features(own["fixed"]).replace(
        points=X,
        masses=np.asarray(own["weights"]),
        log_densities=np.asarray(own["log_density"]),
        p_x=own["p_x"],
        log_peak=own["log_peak"],
        names=own.get("names") and list(own["names"]),
        labels=own.get("labels", {}),
    )
    failing = own.get("failing")
    return glw.avoid_failures(result, *failing[:2]) if failing else result


def _without_fidelity(wide: Any) -> Any:
    """Return a set without its last column, which is the fixed fidelity."""
    points = wide.points[:, :-1].copy()
    box = wide.box[:, :-1]
    names = wide.names and wide.names[:-1]
    return wide.replace(points=points, box=box, names=names, fixed={})


@dataclasses.dataclass
class _Warp:
    """An old model's map from its GP to the response: `shift + scale * kind(u)`."""

    kind: str = "identity"
    shift: float = 0.0
    scale: float = 1.0
    power: float = 1.0

    @np.errstate(all="ignore")  # Only one of the kinds is used.
    def __call__(self, latent: Array) -> Array:
        u = np.sign(self.scale) * latent
        kinds = {
            "exp": np.exp(u),
            "sinh": np.sinh(u),
            "power": np.sign(u) * abs(u) ** self.power,
            "bilog": np.sign(u) * np.expm1(abs(u)),
            "jump": u + self.power * (u > 0),
            "reciprocal": -1 / u,
        }
        return self.shift + self.scale * kinds.get(self.kind, u)

    def variances(self, noise: Array, latent: Array, known: Array) -> Array:
        """Return variances in the response's units, and their median where unknown."""
        step = 1e-6 * (np.ptp(latent) or 1.0)
        slope = (self(latent + step) - self(latent - step)) / (2 * step)
        noise = noise * (self.scale if self.kind == "jump" else slope) ** 2
        return np.where(known, noise, np.median(noise[known]))


def _as_list(models: Any) -> Any:
    """Return one model of several outputs."""
    plain = all(isinstance(model, SingleTaskGP) for model in models)
    return (ModelListGP if plain else ModelList)(*models).eval()


def _candidates_on(box: Array, sets: list[Any]) -> Any:
    """Return one of the file's sets that has the `box`, or else a uniform one."""
    for own in [*sets, *(_without_fidelity(wide) for wide in sets if wide.fixed)]:
        if np.array_equal(own.box[0], box[0]):  # A fit moves a constant's upper end.
            return own
    p_x = [uniform(low, high - low) for low, high in box.T]
    return glw.CandidateSet.from_distribution(p_x, n=4096)


def _refit(model: Any, sets: list[Any]) -> Any:
    """Return a new fit to the runs of a model from `fit_surrogate`."""
    own = _fields(vars(model).get("_glw_record") or model._glw_levels)
    if "box" not in own:  # Formats 1 and 2.
        fit = own.get("fit") or own["scales"]
        default = own.get("noise_kind"), getattr(fit, "inputs", None)
        kind, learned = own.get("setting", default)
        known = {type(None): None, np.ndarray: True}.get(kind, False)
        setting = known, learned, getattr(fit, "scatter", None), "levels" in own
        own |= {"setting": setting, "box": fit.box}
    data = own["data"]
    known, learned, stochastic, fidelity = own["setting"]
    likelihood = model.likelihood
    outcome = model.outcome_transform
    kind, *numbers = getattr(outcome, "link_numbers", np.zeros(1)).tolist()
    warp = _Warp(_WARPS[int(kind)], *numbers[:3])
    targets = model.train_targets
    if targets.ndim > 1 or len(targets) < (n := len(data)):
        raise InputError("its training data were replaced after the fit.")
    latent = (outcome.means + outcome.stdvs * targets)[0].numpy(force=True)
    if n < len(targets):  # The model has been conditioned on more runs.
        X = model._original_train_inputs.numpy(force=True)
        if len(X) != len(targets):
            raise InputError("it was conditioned on runs that are not on record.")
        data = np.vstack([data, np.c_[X, warp(latent)][n:]])
    X = data[:, :-1]
    y = data[:, -1]

    def buffer(name: str) -> Array:
        values = np.zeros(len(y))
        values[:n] = getattr(likelihood, name, np.zeros(n)).tolist()
        return values

    # A censored run has a made-up value beyond its bound, and extra noise.
    exact = (buffer("extra") <= 0) | np.isnan(buffer("results"))
    gaps = warp(latent) - y
    if (abs(gaps[exact]) > 1e-3 * abs(y[exact]).max(initial=0)).any():
        _caution("a model's data were edited after its fit. It has the first ones.")
    sides = np.sign(np.where(np.isinf(y), y, gaps * ~exact * buffer("censored")))
    noise: Any = None if known is None else 0.0
    if known:
        if hasattr(likelihood, "extra"):
            _caution("a model's known noise can only be recovered approximately.")
        noise = likelihood.noise_covar.noise.numpy(force=True) + buffer("extra")
        if stochastic:  # The learned scatter is the rest of the noise.
            alphas = buffer("weights") / likelihood.numbers[2].item()
            noise -= np.exp(2 * (buffer("targets") - buffer("variances") * alphas))
        noise = warp.variances(noise.clip(0) * outcome.stdvs.item() ** 2, latent, exact)
    return glw.fit_surrogate(
        targets.new_tensor(X),
        y,
        own["box"],
        noise=noise,
        candidates=_candidates_on(own["box"], sets) if learned else None,
        stochastic=bool(stochastic),
        fidelity=bool(fidelity),
        censored=sides * np.isin(sides, getattr(model, "_glw_censored", ())),
    )


def _read_posterior(
    old: Any, X: Array, link: Any, candidates: Any, stochastic: bool = False
) -> dict[str, Any]:
    """Return the model, and its arguments, for a response of format 1 or 2.

    Such a response held no exact GP, but only its posterior. The results are recovered
    from the Cholesky factor there, and `X` are their inputs.
    """
    if hasattr(old, "_model"):
        return {"model": old._model, "posterior_transform": old._transform}
    if hasattr(old, "latent"):
        return _read_posterior(old.latent, X, old.link, candidates, stochastic)
    if hasattr(old, "parts"):
        models = [
            _read_posterior(part, runs, own, candidates)["model"]
            for (part, own), runs in zip(old.parts, old.samples, strict=True)
        ]
        return {"model": _as_list(models), "objective": old.objective}
    if hasattr(old, "log_std"):
        stochastic = not hasattr(old.log_std, "model")
        found = _read_posterior(old.mean, X, link, candidates, stochastic)
        return found | {"observation_noise": True}
    warp = _Warp(link.kind, link.shift, link.scale, link.power) if link else _Warp()
    noise: Any
    if fidelity := hasattr(old, "kernel"):
        scales = old.transform
        candidates = _without_fidelity(candidates)
        if hasattr(scales, "bent"):
            X = old.X @ scales.matrix.inverse() + scales.offset
            bent = scales.bent
            X[:, bent] = scales.centres + scales.widths * X[:, bent].sinh()
        else:
            X = scales.untransform(old.X)
        latent = old.offset + old.scale * old.results.numpy()
        noise = None if old.new_noise.max() > 1e-6 else 0.0
    else:
        factor = old.factor
        own = _fields(old)
        latent = old.offset + old.scale * factor.L @ old.z
        for power, name in enumerate(("slopes", "curvatures"), 1):
            if own.get(name) is not None:
                latent += factor.X**power @ own[name]
        # A run with a made-up value has its own result among the `stand_ins`.
        results = np.array(own.get("stand_ins"), float) + 0 * latent
        exact = np.isnan(results)
        latent = np.where(exact, latent, results)
        noise = 0.0
        if factor.noise[exact].max() >= 1e-9 and not stochastic:
            noise = warp.variances(factor.noise * old.scale**2, latent, exact)
    y = warp(latent).clip(link.low, link.high) if link else latent
    # Format 1, which had no `link`, could not fit with candidates.
    where = {"candidates": candidates} if link else {"bounds": candidates.bounds}
    model = glw.fit_surrogate(
        X, y, noise=noise, fidelity=fidelity, stochastic=stochastic, **where
    )
    return {"model": model}


def _response_state(own: dict[str, Any]) -> dict[str, Any]:
    """Return today's state of a response, from its fields in any format."""
    if own.get("prior_mode"):
        raise InputError("it is that of a model in GPyTorch's `prior_mode`.")
    if "density" in own:  # Format 1, in which the density was always the paper's.
        own["bandwidth"] = own["density"].bandwidth
    if old := own.get("surrogate"):
        candidates = old.candidates
        if isinstance(candidates, Record):
            candidates = _read_candidates(getattr(candidates, "base", candidates))
        link = getattr(old, "link", None)
        own["candidates"] = candidates
        own |= _read_posterior(old.belief, old.samples, link, candidates)
    if "model" not in own:
        return _arguments(glw.ResponseDistribution, own)
    given = _arguments(glw.ResponseDistribution.from_model, own)
    search = given.get("search") and given["search"] != "off"
    return given | {"notes": own.get("notes", ()), "search": search, "validation": None}


def _construct_acquisition(target: Any, state: dict[str, Any]) -> None:
    """Construct an acquisition again. A subclass keeps its own attributes."""
    base = _public_class(target)
    old = state | state["_modules"] | state["_parameters"] | state["_buffers"]

    def take(name: str) -> Any:
        return old.pop(name, old.pop(f"_{name}", None))

    options = {name: take(name) for name in inspect.signature(base).parameters}
    if take("owns_cache"):
        options["cache"] = None
    for objective in take("objectives") or ():
        options["objective"] = objective
    if "costs" in options:
        options["candidates"] = _without_fidelity(options["candidates"])
    base.__init__(target, **options)
    for name in old.keys() - vars(Module()) - {"_reading", "_prepared"}:
        setattr(target, name, old[name])


def _fill(target: Any, state: dict[str, Any], sets: list[Any]) -> None:
    """Make `target` the object that `state` describes. `sets` lists the candidates."""
    match target:
        case glw.GaussianCopula():
            _become(target, _read_copula(state))
        case glw.CandidateSet():
            _become(target, _read_candidates(state))
            sets.append(target)
        case SingleTaskGP():
            _become(target, _refit(target, sets))
        case ModelList():  # The old one also lists its members' old likelihoods.
            _become(target, _as_list(target.models))
        case glw.ResponseDistribution():
            target.__setstate__(_response_state(_fields(state)))
        case glw.PosteriorCache() | glw.ModeSearch() | glw.StoppingRule():
            keys = "candidates", "focus", "precision", "cache", "objective", "search"
            state |= zip(keys, state.get("arguments", ()), strict=False)  # A rule's.
            kind = _public_class(target)
            kind.__init__(target, **_arguments(kind, state))
        case glw.Study():
            tables = {"evaluations": state.pop("_rows", [])}
            target.__setstate__({"_outputs": None, "_tables": tables} | state)
        case _:
            _construct_acquisition(target, state)


def _is_refitted(old: Any) -> bool:
    """Return whether an object is an old model from `fit_surrogate`, or lists one."""
    return isinstance(old, SingleTaskGP | ModelList) and any(
        {"_glw_record", "_glw_levels"} & vars(part).keys() for part in old.modules()
    )


def _unpickler(pending: list[Any]) -> Any:
    """Return a class that unpickles a file, and leaves its old objects empty.

    Each such object is added to `pending` with its state, after those that it holds.
    """

    # The unpickler in Python is the only one that shows each object with its state.
    class Unpickler(pickle._Unpickler):
        stack: list[Any]
        is_current = False  # Whether the file has been seen to hold a `Stored` object.

        def find_class(self, module: str, name: str) -> Any:
            package, part, *_ = *module.split("."), None
            self.is_current |= module == "botorch_glw._stored"
            if package == "botorch_glw" and name in glw.__all__:
                return getattr(glw, name)  # The module that defines it may have moved.
            if package != "botorch_glw" or self.is_current or name == "truncated":
                return super().find_class(module, name)
            if part in ("ax", "test_functions"):
                home = vars(importlib.import_module(f"{package}.{part}"))
                return home.get(name) or home[f"_{name}"]
            if name == "ResponsePosterior":
                _caution("a posterior keeps its moments, but now draws normal samples.")
                return GPyTorchPosterior
            return int if name == "Whole" else type(name, (Record,), {})

        def load_build(self) -> None:
            target, state = self.stack[-2:]
            if isinstance(target, functools.partial) and state[0] is glw.distribution:
                self.stack[-1] = truncated, *state[1:]  # Its ends did not move.
            kind = not self.is_current and _public_class(target)
            if not kind or isinstance(target, BaseException | glw.Program):
                pickle._Unpickler.load_build(self)  # type: ignore[attr-defined]
                if _is_refitted(target):
                    pending.append((target, state))
            elif dataclasses.is_dataclass(kind):  # At once, as it may be a dict's key.
                kind.__init__(target, **self.stack.pop())  # type: ignore[misc]
            else:
                pending.append((target, self.stack.pop()))

        dispatch: ClassVar[Any] = pickle._Unpickler.dispatch | {
            pickle.BUILD[0]: load_build
        }

    return Unpickler


def load(path: str | PathLike[str], map_location: Any = None) -> Any:
    """Return what `torch.save` or `pickle` wrote to a file, with any release.

    Runs, distributions, candidates and settings come back whole. A model from an
    earlier release's `fit_surrogate` is fitted again to its runs, which takes as long
    as any fit, so its hyperparameters and the next point may differ. Acquisitions,
    responses and stopping rules are built again on that model. A stock BoTorch model
    is untouched. A `BotorchWarning` names any object that did not come back whole.

    Like any pickle, the file can run code, so load only files that you trust.

    Args:
        path: The file's path.
        map_location: The device for the tensors of a file from `torch.save`, as in
            `torch.load`. The default is the device on which they were saved.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     torch.save({"candidates": candidates}, f"{folder}/loop.pt")
        ...     saved = load(f"{folder}/loop.pt")
        >>> torch.equal(saved["candidates"].X, candidates.X)
        True
    """
    path = as_path(path)
    pending = list[Any]()
    sets = list[Any]()
    reader = _unpickler(pending)
    inputs = glw.GaussianCopula | glw.CandidateSet
    with path.open("rb") as file:
        found: Any = _TORCH_MAGIC if zipfile.is_zipfile(path) else reader(file).load()
    if type(found) is int and found == _TORCH_MAGIC:
        module = SimpleNamespace(__name__="pickle", Unpickler=reader, load=pickle.load)
        found = torch.load(path, map_location, module, weights_only=False)
    # The inputs go first, because a model's new fit needs them.
    for target, state in sorted(pending, key=lambda p: not isinstance(p[0], inputs)):
        try:
            _fill(target, state, sets)
        except (InputError, AssertionError) as error:
            name = type(target).__name__
            _caution(f"a {name} cannot be rebuilt, and has only its data: {error}")
            _become(target, Record())
            vars(target).update(state)
    return found
