"""Pictures of data, posteriors, kernels, factors and fits. Each function returns a matplotlib figure."""

from .fields import maps, series
from .models import factors, history, kernels

__all__ = ["factors", "history", "kernels", "maps", "series"]
