"""Multi-block minimisation: recover a sparse signal from measurements taken at three sites."""

import numpy as np
import torch

from teamrl import saddle

rng = np.random.default_rng(0)
sensors = rng.normal(size=(30, 60))
signal = np.zeros(60)
signal[[4, 17, 33, 52]] = 1.5, -2.0, 0.7, 1.0

# Minimise ‖x‖₁ subject to A₁x₁ + A₂x₂ + A₃x₃ = the measurements.
blocks = [saddle.Block(saddle.Box(-5, 5), site, saddle.L1()) for site in np.split(sensors, 3, 1)]
solution = saddle.solve(saddle.minimisation(blocks, sensors @ signal))

found = torch.cat(solution.x).numpy()
print(f"{solution.status} after {solution.iterations} iterations, ‖x‖₁ = {solution.value:.4f}")
print(
    "support:", np.flatnonzero(abs(found) > 1e-3), f"largest miss: {abs(found - signal).max():.0e}"
)
