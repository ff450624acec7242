"""How far to trust the quantiles of a few cases."""

from math import sqrt

_ENOUGH = 100  # cases
_SHARE = 0.05  # of the lowest quantile that a scan gives


def caution_about_quantiles(cases: int) -> str:
    """A sentence for the user; empty if the cases are enough."""
    if cases >= _ENOUGH:
        return ""
    # Whatever the distribution, the share below the k-th lowest of n draws has the beta distribution (k, n + 1 − k).
    mean = (1 + _SHARE * (cases - 1)) / (cases + 1)
    spread = sqrt(mean * (1 - mean) / (cases + 2))
    return (
        f"Quantiles of only {cases} case{'s' * (cases > 1)} are rough: ({100 * mean:.0f} ± {100 * spread:.0f}) % "
        f"of all machines lie below the {100 * _SHARE:g} % quantile. Take {_ENOUGH} seeds or more."
    )
