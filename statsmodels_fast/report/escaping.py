"""Keeping names as text in each output format."""

import html
import re

_LATEX = str.maketrans(
    {
        **{character: "\\" + character for character in "#$%&_{}"},
        **{character: f"${character}$" for character in "<>|"},
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        # After a line break, a bare [ or * would be read as part of the command.
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
        "\n": " ",
    }
)

_MONTH = (
    "(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    "|oct(ober)?|nov(ember)?|dec(ember)?)"
)
# What a spreadsheet would run as a formula, or turn into a number, a date or a truth value.
_REINTERPRETED = re.compile(
    rf"\s*[=+\-@].*|[\t\r'].*|[\d\s.,:/%$()\-]+(e[-+]?\d+)?|{_MONTH}[-/ ]?\d+|\d+[-/ ]?{_MONTH}"
    "|true|false",
    re.IGNORECASE | re.DOTALL,
)


def for_html(text: str) -> str:
    """Escape markup."""
    return html.escape(text, quote=False)


def for_latex(text: str) -> str:
    """Escape LaTeX's special characters."""
    return text.translate(_LATEX)


def for_spreadsheet(text: str) -> str:
    """Put an apostrophe before a name that a spreadsheet would not leave alone, such as SEPT2."""
    return "'" + text if _REINTERPRETED.fullmatch(text) else text
