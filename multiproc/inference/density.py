"""What samplers and optimisers work on."""

from collections.abc import Callable

import numpy as np

Density = Callable[[np.ndarray], tuple[float, np.ndarray]]  # a log density and its gradient
