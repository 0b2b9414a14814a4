"""The solvers "cd" and "mu", and all that exists to give scikit-learn's own numbers."""

from .recipes import CoordinateDescent, MultiplicativeUpdates
