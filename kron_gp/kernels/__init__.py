"""Kernels that GPyTorch lacks or gets wrong."""

from .averaged import AveragedKernel
from .compact import CompactKernel
from .matern import MaternKernel
from .nonseparable import CressieHuangKernel, SpectralDensityKernel
from .rotated import RotatedKernel
from .sphere import SphereKernel, ZonalKernel
from .white import WhiteKernel

__all__ = [
    "AveragedKernel",
    "CompactKernel",
    "CressieHuangKernel",
    "MaternKernel",
    "RotatedKernel",
    "SpectralDensityKernel",
    "SphereKernel",
    "WhiteKernel",
    "ZonalKernel",
]
