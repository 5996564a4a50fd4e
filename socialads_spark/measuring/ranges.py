"""The range within which the mean of a few independent figures lies."""

import math

import numpy as np

CONFIDENCE = 0.9


def range_of_mean(figures: np.ndarray) -> list[float] | None:
    """Return Student's range for the mean of independent figures, or None if there is only one."""
    if len(figures) < 2:
        return None
    error = student(len(figures) - 1) * figures.std(ddof=1) / math.sqrt(len(figures))
    return [float(figures.mean() - error), float(figures.mean() + error)]


def student(freedom: int) -> float:
    """Return the t within which CONFIDENCE lies. The angle of t / √freedom has a bounded range."""
    angles = np.linspace(0, math.pi / 2, 1 << 16)
    mass = np.append(0, np.cumsum(np.cos((angles[1:] + angles[:-1]) / 2) ** (freedom - 1)))
    return math.sqrt(freedom) * math.tan(np.interp(CONFIDENCE * mass[-1], mass, angles))
