"""One format for all the numbers of a column."""

import numpy as np

_FURTHER_DECIMALS = 3


def column_format(values: np.ndarray, decimals: int, significant: int, largest: float) -> str:
    """`decimals` decimals, or a few more if the least value needs them to show `significant` digits.

    Otherwise every value gets an exponent, since 0.000 for a small number would state something false.
    """
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if not len(sizes):
        return f".{decimals}f"
    needed = significant - 1 - int(np.floor(np.log10(sizes.min())))
    if needed > decimals + _FURTHER_DECIMALS or sizes.max() >= largest:
        return f".{max(decimals - 1, 1)}e"
    return f".{max(decimals, needed)}f"


def p_value(value: float, decimals: int) -> str:
    return f"<{10.0**-decimals:.{decimals}f}" if value < 10.0**-decimals else f"{value:.{decimals}f}"
