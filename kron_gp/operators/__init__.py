"""`LinearOperator` faces of the structured matrices, for use inside GPyTorch."""

from .fill_gaps import FillGapsLinearOperator
from .kronecker_sum import KroneckerSumPlusDiagLinearOperator
from .selection import SelectionMaskedLinearOperator

__all__ = ["FillGapsLinearOperator", "KroneckerSumPlusDiagLinearOperator", "SelectionMaskedLinearOperator"]
