"""The calibrated test with n-by-n matrices, and its simulated errors from their definition."""

import numpy as np
from oracles.chacha import keystream
from scipy.special import ndtri


def shocks(seed, source, draw, count):
    words = np.frombuffer(keystream(seed, 2**63 + 2**48 * source + draw, -(-count // 32)), "<u2")[:count]
    return ndtri((words + 0.5) / 2**16).astype(np.float32).astype(float)


class Calibrated:
    """`kernel` holds the k_ij, and each of `loadings` turns shocks into a part of the shared error."""

    def __init__(self, instruments, controls, weights, kernel, loadings, ridge=0.0):
        n, self.roots = len(instruments), np.sqrt(weights)
        controls = controls * self.roots[:, None]
        self.maker = np.eye(n) - controls @ np.linalg.pinv(controls, 1e-10)
        z = self.maker @ (instruments * self.roots[:, None])
        z = z[:, np.linalg.norm(z, axis=0) > 1e-8]
        z /= np.sqrt(np.mean(z**2, axis=0))
        self.projection = (
            z @ np.linalg.pinv(z.T @ z + ridge * np.eye(z.shape[1]), 1e-11, hermitian=True) @ z.T
        )
        self.kernel, self.loadings = kernel, loadings

    def statistic(self, errors):
        e = self.maker @ (self.roots * errors)
        middle = (self.kernel * np.outer(e, e)) @ self.projection
        return e @ (self.projection * (1 - self.kernel)) @ e / np.sqrt(np.trace(middle @ middle))

    def draws(self, seed, count):
        """With a row for each draw and a column for each share."""
        found = []
        for draw in range(count):
            own = shocks(seed, 0, draw, len(self.roots))
            parts = enumerate(self.loadings, 1)
            shared = sum(matrix @ shocks(seed, source, draw, matrix.shape[1]) for source, matrix in parts)
            found.append([self.statistic((1 - s) ** 0.5 * own + s**0.5 * shared) for s in (0, 0.5, 0.9)])
        return np.array(found)
