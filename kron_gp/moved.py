"""The names that classes had in format 1. Pickled models refer to them, so they must stay."""

import importlib
import sys
import types

# Old module: {old name: present module, or module:name}.
_MOVED = {
    "fill": {"Filler": "filling.filler", "fill": "filling.filler"},
    "holdout": dict.fromkeys(("Score", "Scores", "holdout"), "filling.holdout"),
    "inference.problem": {"Warm": "inference.problem:WarmStart"},
    "linalg.reports": dict.fromkeys(("Diagnostics", "Plan"), "linalg.planning.reports"),
    "linalg.solvers": dict.fromkeys(
        ("Eigen", "FillGaps", "IgnoreGaps", "PenalizeGaps", "StateSpace"), "linalg.planning.solvers"
    ),
    "models.exact_gp": {"KroneckerPredictionStrategy": "dropin.prediction", "PosteriorCovariance": "dropin.posterior"},
    "models.factor_posterior": dict.fromkeys(("FactorPosterior", "PrincipalComponents"), "gpfa.posterior"),
    "models.factor_side": dict.fromkeys(("AxesProduct", "Component", "Moments", "Side"), "gpfa.side"),
    "models.gpfa": {"GPFA": "gpfa.model"},
    "models.where": {"Where": "models.locations:Locations"},
    "training.defaults": {"Grid": "filling.grid"},
    "training.draws": dict.fromkeys(("GibbsResult", "Moments"), "sampling.result"),
    "training.recipe": {"Recipe": "filling.recipe"},
    "training.trend": {"Trend": "filling.trend"},
}


def install() -> None:
    for old, names in _MOVED.items():
        module = sys.modules.setdefault(f"{__package__}.{old}", types.ModuleType(f"{__package__}.{old}"))
        for name, place in names.items():
            path, _, renamed = place.partition(":")
            setattr(module, name, getattr(importlib.import_module(f"{__package__}.{path}"), renamed or name))
