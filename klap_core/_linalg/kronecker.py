"""A block diagonal matrix whose blocks are multiples of one block, kept as that block."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg as la
from numpy.typing import NDArray


@dataclass(frozen=True)
class Kronecker:
    """diag(gains) ⊗ block, for a real block. It multiplies dense matrices from either side."""

    __array_ufunc__ = None  # NumPy then leaves `array @ self` to this class

    gains: NDArray[Any]
    block: NDArray[Any]

    @staticmethod
    def copies(count: int, block: NDArray[Any]) -> "Kronecker":
        """I ⊗ block."""
        return Kronecker(np.ones(count), block)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.gains) * self.block.shape[0], len(self.gains) * self.block.shape[1]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.block.dtype

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def T(self) -> "Kronecker":
        return replace(self, block=self.block.T)

    def __matmul__(self, M: NDArray[Any]) -> NDArray[Any]:
        return (M.T @ self.T).T

    def __rmatmul__(self, M: NDArray[Any]) -> NDArray[Any]:
        count, (rows, columns) = len(self.gains), self.block.shape
        product = (M.reshape(len(M) * count, rows) @ self.block).reshape(len(M), count, columns)
        return (product * self.gains[:, None]).reshape(len(M), count * columns)

    def toarray(self) -> NDArray[Any]:
        return np.asarray(la.block_diag(*(gain * self.block for gain in self.gains)))
