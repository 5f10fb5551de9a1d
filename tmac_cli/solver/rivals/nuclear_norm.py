"""Nuclear norms of unfoldings, by accelerated steps on their smoothed sum.

FaLRTC (Liu, Musialski, Wonka and Ye) smooths each norm into a Huber function of the singular
values, with corner τ. A gradient step of length τ off Ω replaces Z by Σ αₙ foldₙ(shrink(Z₍ₙ₎)),
where `shrink` lowers every singular value by τ. On a single unfolding, that step is the
fixed-point iteration of Ma, Goldfarb and Chen, and lowering τ is their continuation. SquareDeal
(Mu, Huang, Wright and Goldfarb) runs it on the most nearly square unfolding.
"""

import math

import numpy as np

from tmac_cli.core.sources import Array
from tmac_cli.result import StopReason
from tmac_cli.solver.base.products import adjoint, gather, squared_norm, widened
from tmac_cli.solver.fitting.stage import Ending, Step
from tmac_cli.solver.paper.stopping import relative_fit
from tmac_cli.solver.rivals.dense import Axes, DenseScheme, fold, row_axes, unfold

# τ starts at this share of the norm of the data, and falls by the second factor a step.
_FIRST_THRESHOLD = 0.25
_CONTINUATION = 0.92
_MOST_MOMENTUM = 0.9
_NEARLY_SQUARE = 8


def shrink(matrix: Array, threshold: float) -> tuple[Array, int]:
    """Return the matrix with each singular value lowered by `threshold`, and its rank."""
    if len(matrix) > matrix.shape[1]:
        shrunk, rank = shrink(matrix.T, threshold)
        return shrunk.T, rank
    # A nearly square matrix has singular values so small that in single precision they jitter,
    # and the run never settles. There `eigh` takes most of the time, so double costs little.
    exact = widened(matrix) if matrix.shape[1] < _NEARLY_SQUARE * len(matrix) else matrix
    squares, vectors = np.linalg.eigh(widened(exact @ adjoint(exact)))
    kept = squares > threshold**2
    right = adjoint(vectors[:, kept]).astype(matrix.dtype)
    left = (vectors[:, kept] * (1 - threshold / np.sqrt(squares[kept]))).astype(matrix.dtype)
    rank = len(right)
    return ((left @ right) @ matrix if 2 * rank > len(matrix) else left @ (right @ matrix)), rank


class NuclearNorm(DenseScheme):
    def start(self) -> bool:
        """Choose the unfoldings and their weights, and set the first threshold τ."""
        super().start()
        run = self.run
        self.weights: dict[Axes, float] = {row_axes(run.options.method, run.survey.shape): 1.0}
        if run.options.method == "falrtc":
            self.weights = {(n,): mode.alpha for n, mode in enumerate(run.modes) if mode.alpha}
        self.threshold = _FIRST_THRESHOLD * run.observed_norm
        self.age = 0
        return True

    def step(self) -> Step:
        """Set Z = Σ αₙ foldₙ(shrink(Z₍ₙ₎)) off Ω, with momentum, and lower τ."""
        run, shape = self.run, self.run.survey.shape
        if not self.age:
            self.positions = np.flatnonzero(self.observed())
            self.iterate = self.ahead = np.array(self.tensor, order="C")
            self.known = gather(self.iterate, self.positions)
            slopes = self.slopes()
            self._slopes = 1 if slopes is None else gather(slopes, self.positions)
        self.age += 1
        self.model = np.zeros(shape, self.iterate.dtype)
        fits, alpha, ranks, user_fits = {}, {}, {}, dict[int, float]()
        for axes, weight in self.weights.items():
            shrunk, rank = shrink(unfold(self.ahead, axes), self.threshold)
            term = np.ascontiguousarray(fold(shrunk, axes, shape))
            misfit = widened(gather(term, self.positions) - self.known)
            fit = math.sqrt(squared_norm(misfit))
            user_fits |= dict.fromkeys(axes, math.sqrt(squared_norm(misfit * self._slopes)))
            term *= weight
            self.model += term
            for axis in axes:
                fits[axis], alpha[axis], ranks[axis] = fit, weight / len(axes), rank

        iterate = self.model.copy()
        iterate.reshape(-1)[self.positions] = self.known
        move = iterate - self.iterate
        change = math.sqrt(squared_norm(move) / squared_norm(iterate))
        move *= min(_MOST_MOMENTUM, (self.age - 1) / (self.age + 2))
        self.iterate, self.ahead = iterate, np.add(iterate, move, out=move)
        self.tensor[...] = iterate
        # Below this, singular values found from the Gram matrix are rounding.
        least = math.sqrt(np.finfo(iterate.dtype).eps) * run.observed_norm / 10
        self.threshold = max(least, self.threshold * _CONTINUATION)

        fit, tol, stop = relative_fit(fits, alpha, run.observed_norm), run.options.tol, None
        if fit <= tol:
            stop = StopReason.FIT
        elif change <= tol and fit <= math.sqrt(tol):  # a high threshold can also hold Z still
            stop = StopReason.STALLED
        return Step(fits, alpha, ranks, stop if tol else None, user_fits=user_fits)

    def restart(self, weight: float) -> bool:
        """Raise τ again and drop the momentum, now that the held-out entries are back."""
        # At the last threshold, the steps are too short to take in new data.
        self.age, self.threshold = 0, math.sqrt(self.threshold * self.run.observed_norm)
        return True

    def finish(self) -> Ending:
        """Write the model on Ω too under --denoise."""
        if self.run.options.denoise:
            self.tensor[...] = self.model
        return Ending()
