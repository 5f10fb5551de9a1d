"""The paper's two stopping rules, on data scaled to unit RMS."""

from tmac_cli.result import StopReason


def relative_change(before: dict[int, float], after: dict[int, float]) -> float | None:
    """Return the change in the summed fits; None unless both cover the same modes."""
    if not before or before.keys() != after.keys():
        return None
    return abs(sum(before.values()) - sum(after.values())) / (1 + sum(before.values()))


def relative_fit(fits: dict[int, float], alpha: dict[int, float], observed_norm: float) -> float:
    """Return Σ αₙ fitₙ over the norm of the observed entries."""
    return sum(alpha[mode] * fit for mode, fit in fits.items()) / observed_norm


def stop_reason(fit: float, change: float | None, tol: float) -> StopReason | None:
    """Return why to stop, if at all. `change` is None when a stall must not count."""
    if tol == 0:
        return None
    if fit <= tol:
        return StopReason.FIT
    return StopReason.STALLED if change is not None and change <= tol else None
