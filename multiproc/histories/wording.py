"""Our own words about women, as they are said of men."""

import re

FEMALE, MALE = SEXES = ("female", "male")
_OF_MEN = {
    "Currently pregnant": "Partner pregnant",
    "Women": "Men",
    "women": "men",
    "woman": "man",
    "husband": "wife",
    "him": "her",
    "her": "his",
    "she": "he",
}
_WORDS = re.compile(rf"\b({'|'.join(_OF_MEN)})\b")


def worded(text: str, sex: str | None) -> str:
    """For the package's own phrases only: a user's text stays as it is."""
    return _WORDS.sub(lambda found: _OF_MEN[found[0]], text) if sex == MALE else text
