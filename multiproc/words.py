"""Small pieces of English for messages."""

import difflib
import re
from collections.abc import Iterable
from typing import SupportsFloat


def count(n: SupportsFloat, singular: str, plural: str | None = None) -> str:
    """Give "1 row" or "2,000 rows"."""
    return f"{float(n):,.0f} {singular if n == 1 else plural or singular + 's'}"


def listing(items: Iterable[object], most: int = 12) -> str:
    """Join items with commas, cutting a long list short."""
    texts = [str(item) for item in items]
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def suggestion(name: object, known: Iterable[object]) -> str:
    """Point to the nearest known name, or else list them."""
    names = [str(item) for item in known]
    close = difflib.get_close_matches(str(name), names, n=1, cutoff=0.7)
    return f"Did you mean '{close[0]}'?" if close else f"Choose from: {listing(names, 30)}."


def loose(name: object) -> str:
    """The form in which headers and codes are compared: letter case and spacing do not count."""
    return re.sub(r"\s+", "_", str(name).strip()).lower()
