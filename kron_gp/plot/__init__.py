"""Pictures of data, posteriors, kernels, factors and fits. Each function returns a matplotlib figure."""

from .checks import held_out
from .fields import maps, series
from .models import factors, history, kernels

__all__ = ["factors", "held_out", "history", "kernels", "maps", "series"]
