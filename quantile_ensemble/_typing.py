"""Names for the types that recur."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

FloatArray: TypeAlias = NDArray[np.float64]
Rows: TypeAlias = NDArray[np.intp]
Split: TypeAlias = tuple[Rows, Rows]

# Neither data frames nor scikit-learn's estimators share a type that can be checked.
Table: TypeAlias = Any
Estimator: TypeAlias = Any
