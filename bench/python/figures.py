"""Figures with no more digits than the noise allows."""


def rounded(figure: float) -> str:
    """To two significant digits."""
    value = float(f"{figure:.2g}")
    return f"{value:,.0f}" if value >= 10 else f"{value:#.2g}"
