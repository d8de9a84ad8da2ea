"""The errors and the warning that users meet. The command line prints them without a traceback."""

import os
import re
from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input. The message names the input, what is wrong and the fix. Exit status 2."""


class RunError(RuntimeError):
    """A run that started and could not finish. Exit status 1."""


class ResultWarning(UserWarning):
    """A result may be wrong, or falls short of what was asked. The message says why."""


def suggest(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the known name nearest to a misspelt one, or lists them."""
    names = list(known)
    by_lower = {each.lower(): each for each in names}
    close = get_close_matches(name.lower(), by_lower, n=1)
    if close:
        return f'Did you mean "{by_lower[close[0]]}"?'
    return f"Choose from: {', '.join(names)}." if names else ""


def printable(text: str) -> str:
    """Blank the characters with which text could command a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in text)


def scrub(text: str) -> str:
    """Blank the passwords and queries of URLs, and any secret that the environment holds."""
    text = re.sub(r"(?<=://)\S*@", "", text)
    text = re.sub(r"(://[^\s?]*)\?\S*", r"\1", text)
    for name, value in os.environ.items():
        if len(value) >= 6 and re.search("KEY|SECRET|TOKEN|PASSWORD", name.upper()):
            text = text.replace(value, "***")
    return text
