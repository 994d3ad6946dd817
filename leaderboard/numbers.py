"""How gaps and step counts are written, on the page and in the terminal alike."""

__all__ = ["percent", "short_count"]


def percent(gap: float) -> str:
    """A gap, with the digits that tell policies apart."""
    value = 100 * gap
    digits = 3 if abs(value) < 1 else 2 if abs(value) < 100 else 0
    return f"{round(value, digits) + 0.0:,.{digits}f}%"


def short_count(number: int | None) -> str:
    """10M for ten million, 50k for fifty thousand, and nothing for None."""
    if number is None:
        return ""
    size, suffix = (10**6, "M") if number >= 10**6 else (1000, "k") if number >= 1000 else (1, "")
    return f"{number / size:.4g}{suffix}"
