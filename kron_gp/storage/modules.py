"""Kernels, likelihoods and means as plain data: a tree of constructor arguments, and then their state."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import gpytorch
import torch
from gpytorch import constraints, kernels, likelihoods, means, priors
from gpytorch.utils.transforms import inv_sigmoid, inv_softplus

from .. import kernels as our_kernels
from .. import likelihoods as our_likelihoods
from .. import solvers
from ..constrained import put_prior
from ..dropin.kernel import KroneckerKernel
from ..internals import is_softplus, priors_of, transform_of
from ..kernels.learned import LearnedSiteKernel
from ..kernels.sphere import ZonalKernel
from ..likelihoods.gaussian import OutputNoise, task_covariance
from ..linalg.planning.solvers import Solver
from ..models.means import CovariateMean, OutputMean

Custom = Mapping[str, Callable[[], torch.nn.Module]]


def _kernel(**readers: Callable[[Any], Any]) -> Callable[[Any], dict[str, Any]]:
    def arguments(kernel: Any) -> dict[str, Any]:
        dims = None if kernel.active_dims is None else kernel.active_dims.tolist()
        common = {"active_dims": dims, "batch_shape": list(kernel.batch_shape), "ard_num_dims": kernel.ard_num_dims}
        return {key: value for key, value in common.items() if value is not None} | {
            k: read(kernel) for k, read in readers.items()
        }

    return arguments


def _batch(parameter: torch.Tensor, trailing: int) -> dict[str, Any]:
    return {"batch_shape": list(parameter.shape[: parameter.dim() - trailing])}


# What each class is built from. Tensors that the state restores need only have the right shape.
_ARGUMENTS: dict[type, Callable[[Any], dict[str, Any]]] = {
    kernels.MaternKernel: _kernel(nu=lambda k: k.nu),
    kernels.RBFKernel: _kernel(),
    kernels.RQKernel: _kernel(),
    kernels.PeriodicKernel: _kernel(),
    kernels.CosineKernel: _kernel(),
    kernels.LinearKernel: _kernel(),
    kernels.ConstantKernel: _kernel(),
    kernels.PolynomialKernel: _kernel(power=lambda k: k.power),
    kernels.PiecewisePolynomialKernel: _kernel(q=lambda k: k.q),
    kernels.SpectralMixtureKernel: _kernel(num_mixtures=lambda k: k.num_mixtures),
    kernels.IndexKernel: _kernel(num_tasks=lambda k: k.covar_factor.shape[-2], rank=lambda k: k.covar_factor.shape[-1]),
    kernels.ScaleKernel: _kernel(base_kernel=lambda k: k.base_kernel),
    kernels.AdditiveKernel: lambda k: {"*": list(k.kernels)},
    kernels.ProductKernel: lambda k: {"*": list(k.kernels)},
    KroneckerKernel: lambda k: {"*": list(k.factors)} | ({} if (k.solver, k.logdet) == (None, "auto") else k.options),
    our_kernels.MaternKernel: _kernel(nu=lambda k: 1.5 if k.learn_nu else k.nu, learn_nu=lambda k: k.learn_nu),
    our_kernels.AveragedKernel: _kernel(base_kernel=lambda k: k.base_kernel),
    our_kernels.CompactKernel: _kernel(),
    our_kernels.WhiteKernel: _kernel(),
    our_kernels.CressieHuangKernel: _kernel(),
    our_kernels.RotatedKernel: _kernel(base_kernel=lambda k: k.base_kernel),
    our_kernels.SphereKernel: _kernel(base_kernel=lambda k: k.base_kernel, radius=lambda k: k.radius),
    ZonalKernel: _kernel(base_kernel=lambda k: k.base_kernel, radius=lambda k: k.radius),
    LearnedSiteKernel: lambda k: {"base_kernel": k.base_kernel, "sites": k.sites},
    means.ZeroMean: lambda m: {"batch_shape": list(m.batch_shape)},
    means.ConstantMean: lambda m: _batch(m.raw_constant, 0),
    means.LinearMean: lambda m: {"input_size": m.weights.shape[-2], "bias": m.bias is not None} | _batch(m.weights, 2),
    OutputMean: lambda m: {"shape": list(m.offsets.shape), "column": m.column},
    OutputNoise: lambda m: {"shape": list(m.units.shape)},
    CovariateMean: lambda m: {"covariates": m.covariates},
    likelihoods.GaussianLikelihood: lambda m: _batch(m.raw_noise, 1),
    likelihoods.FixedNoiseGaussianLikelihood: lambda m: (
        {"noise": m.noise_covar.noise}
        | ({} if m.second_noise_covar is None else {"learn_additional_noise": True} | _batch(m.second_noise, 1))
    ),
    likelihoods.MultitaskGaussianLikelihood: lambda m: (
        {name: getattr(m, name) for name in ("num_tasks", "rank", "has_global_noise", "has_task_noise")}
        | {"batch_shape": list(task_covariance(m).shape[:-2])}
    ),
    our_likelihoods.ScaledNoise: lambda m: {"weights": m.weights, "shape": list(m.raw_noise.shape)},
    our_likelihoods.Poisson: lambda m: {"exposure": m.exposure},
    our_likelihoods.NegativeBinomial: lambda m: {"exposure": m.exposure},
    our_likelihoods.Binomial: lambda m: {"trials": m.trials},
    our_likelihoods.ByOutput: lambda m: {"likelihoods": list(m.likelihoods), "axis": m.axis},
    our_likelihoods.Categorical: lambda m: {"classes": m.classes},
    our_likelihoods.Bernoulli: lambda m: {},
    our_likelihoods.StudentT: lambda m: {},
    our_likelihoods.Gamma: lambda m: {},
    our_likelihoods.Censored: lambda m: {"lower": m.lower, "upper": m.upper},
}
_NAMES = {kind: kind.__name__ for kind in _ARGUMENTS} | {our_kernels.MaternKernel: "kron_gp.MaternKernel"}
_CLASSES = {name: kind for kind, name in _NAMES.items()}
_PRIORS = {
    "NormalPrior": ("loc", "scale"), "LogNormalPrior": ("loc", "scale"), "GammaPrior": ("concentration", "rate"),
    "HalfNormalPrior": ("scale",), "HalfCauchyPrior": ("scale",), "HorseshoePrior": ("scale",),
    "UniformPrior": ("low", "high"), "SmoothedBoxPrior": ("a", "b", "sigma"),
}  # fmt: skip
_TRANSFORMS: dict[str, tuple[Any, Any]] = {
    "softplus": (constraints.constraints.softplus, inv_softplus),
    "sigmoid": (torch.sigmoid, inv_sigmoid),
    "exp": (torch.exp, torch.log),
    "none": (None, None),
}
_CONSTRAINTS = {"Interval": (0, 1), "GreaterThan": (0,), "LessThan": (1,), "Positive": ()}


def describe(value: Any, seen: dict[int, int]) -> Any:
    """A module that occurs twice is described once, so that it is shared again after loading."""
    if isinstance(value, list):
        return [describe(item, seen) for item in value]
    if isinstance(value, Solver):
        return {"class": type(value).__name__, "arguments": dataclasses.asdict(value)}
    if not isinstance(value, torch.nn.Module):
        return value
    if id(value) in seen:
        return {"same": seen[id(value)]}
    node = {"id": seen.setdefault(id(value), len(seen)), "class": _NAMES.get(type(value), type(value).__name__)}
    if type(value) not in _ARGUMENTS:
        return node
    return node | {"arguments": {name: describe(item, seen) for name, item in _ARGUMENTS[type(value)](value).items()}}


def build(node: Any, custom: Custom, made: dict[int, Any]) -> Any:
    if isinstance(node, list):
        return [build(item, custom, made) for item in node]
    if not isinstance(node, dict):
        return node
    if "same" in node:
        return made[node["same"]]
    name = node["class"]
    if "id" not in node:
        return {kind: getattr(solvers, kind) for kind in solvers.__all__}[name](**node["arguments"])
    if "arguments" not in node or name not in _CLASSES:
        if name not in custom:
            raise ValueError(
                f"The file holds a {name}, and no code is stored. Pass custom={{{name!r}: a function that makes one}}."
            )
        made[node["id"]] = custom[name]()
        return made[node["id"]]
    arguments = {key: build(item, custom, made) for key, item in node["arguments"].items()}
    if "batch_shape" in arguments:
        arguments["batch_shape"] = torch.Size(arguments["batch_shape"])
    if name == "LearnedSiteKernel":
        arguments["base_kernel"].to(arguments["sites"])
    if "active_dims" in arguments:
        arguments["active_dims"] = tuple(torch.tensor(arguments["active_dims"], device="cpu").reshape(-1).tolist())
    made[node["id"]] = _CLASSES[name](*arguments.pop("*", ()), **arguments)
    return made[node["id"]]


def _describe_constraint(constraint: constraints.Interval) -> dict[str, Any]:
    used = transform_of(constraint)
    transform = "softplus" if is_softplus(used) else None
    transform = transform or next((name for name, pair in _TRANSFORMS.items() if pair[0] is used), None)
    name = type(constraint).__name__
    if transform is None or name not in _CONSTRAINTS:
        raise TypeError(f"The constraint {constraint} has code of its own, which cannot be saved.")
    return {"class": name, "bounds": [constraint.lower_bound, constraint.upper_bound], "transform": transform}


def _describe_prior(module: Any, name: str) -> dict[str, Any]:
    """A prior's closure is code, so it is stored as the name of the attribute that it reads."""
    prior, closure, _ = priors_of(module)[name]
    value, kind = closure(module), type(prior).__name__
    names = [
        name.removesuffix("_prior"),
        *(form for raw, _ in module.named_parameters(recurse=False) for form in (raw.removeprefix("raw_"), raw)),
    ]
    read = next(
        (n for n in names if torch.is_tensor(attribute := getattr(module, n, None)) and torch.equal(attribute, value)),
        None,
    )
    if read is None or kind not in _PRIORS or transform_of(prior) is not None:
        raise TypeError(f"{name} ({kind}) has code of its own, which cannot be saved. Remove it before saving.")
    return {"class": kind, "arguments": [getattr(prior, key) for key in _PRIORS[kind]], "of": read}


def _stateful(model: torch.nn.Module) -> list[tuple[str, Any]]:
    others = (constraints.Interval, priors.Prior, torch.nn.Softplus)
    return [(path, module) for path, module in model.named_modules() if not isinstance(module, others)]


def state(model: torch.nn.Module) -> dict[str, Any]:
    """Each module's parameters, buffers, constraints and priors, by its path."""
    result, persistent = {}, model.state_dict()
    for path, module in _stateful(model):
        prefix = f"{path}." if path else ""
        parameters = dict(module.named_parameters(recurse=False, remove_duplicate=False))
        buffers = module.named_buffers(recurse=False, remove_duplicate=False)
        limits = {f"{name}_constraint": getattr(module, f"{name}_constraint", None) for name in parameters}
        result[path] = {
            "parameters": parameters,
            "frozen": [name for name, value in parameters.items() if not value.requires_grad],
            "buffers": {name: value for name, value in buffers if prefix + name in persistent},
            "constraints": {name: _describe_constraint(limit) for name, limit in limits.items() if limit is not None},
            "priors": {name: _describe_prior(module, name) for name in priors_of(module)},
        }
    return result


def restore(model: gpytorch.Module, stored: dict[str, Any]) -> None:
    modules = dict(_stateful(model))
    if modules.keys() != stored.keys():
        raise ValueError(
            f"The rebuilt model differs from the stored one at {sorted(modules.keys() ^ stored.keys())[0]}."
        )
    for path, entry in stored.items():
        module = modules[path]
        for name, limit in entry["constraints"].items():
            bounds = [limit["bounds"][side].cpu() for side in _CONSTRAINTS[limit["class"]]]
            forward, inverse = _TRANSFORMS[limit["transform"]]
            constraint = getattr(constraints, limit["class"])(*bounds, transform=forward, inv_transform=inverse)
            constraint.lower_bound, constraint.upper_bound = limit["bounds"]
            module.register_constraint(name.removesuffix("_constraint"), constraint)
        for name, value in entry["parameters"].items():
            getattr(module, name).requires_grad_(name not in entry["frozen"]).data = value
        for name, value in entry["buffers"].items():
            module.register_buffer(name, value)
        for name, prior in entry["priors"].items():
            if prior["class"] not in _PRIORS:
                raise ValueError(f"The file names an unknown prior, {prior['class']}.")
            put_prior(module, name, getattr(priors, prior["class"])(*prior["arguments"]), prior["of"])
