"""Kernels that GPyTorch lacks or gets wrong."""

from .compact import CompactKernel
from .nonseparable import CressieHuangKernel, SpectralDensityKernel
from .rotated import RotatedKernel
from .sphere import SphereKernel, ZonalKernel
from .white import WhiteKernel

__all__ = [
    "CompactKernel",
    "CressieHuangKernel",
    "RotatedKernel",
    "SpectralDensityKernel",
    "SphereKernel",
    "WhiteKernel",
    "ZonalKernel",
]
