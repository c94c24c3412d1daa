"""Text as it must be written in each format, so that what came from the user stays text."""

from __future__ import annotations

import html
import re
import unicodedata

_LATEX_PUNCTUATION = {
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "\\": r"\textbackslash{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r'\texttt{"}',
    "`": r"\textasciigrave{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}

# pdfLaTeX has these only in mathematics.
_LATEX_SIGNS = {"≤": r"$\leq$", "≥": r"$\geq$", "≠": r"$\neq$", "−": "$-$"}
_GREEK_LETTERS = """
alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon
phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega
"""
_SUBSCRIPT_DIGITS = "₀₁₂₃₄₅₆₇₈₉"


def _latex_replacements() -> dict[str, str]:
    replacements = _LATEX_PUNCTUATION | _LATEX_SIGNS
    for character in "&%$#_{}":
        replacements[character] = "\\" + character
    for name in _GREEK_LETTERS.split():
        case = "SMALL" if name.islower() else "CAPITAL"
        unicode_name = name.upper().replace("LAMBDA", "LAMDA")
        letter = unicodedata.lookup(f"GREEK {case} LETTER {unicode_name}")
        replacements[letter] = f"$\\{name}$"
    for digit, subscript in enumerate(_SUBSCRIPT_DIGITS):
        replacements[subscript] = f"$_{digit}$"
    return replacements


_LATEX = _latex_replacements()


def one_line(text: str) -> str:
    """The text with a space for each control character and line separator."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", text)


def ascii_text(text: str) -> str:
    """The text without accents, and with escapes for the letters that have no ASCII form."""
    decomposed = unicodedata.normalize("NFKD", one_line(text))
    unaccented = "".join(letter for letter in decomposed if not unicodedata.combining(letter))
    return unaccented.encode("ascii", "backslashreplace").decode()


def markdown(text: str) -> str:
    without_tags = html.escape(one_line(text), quote=False)
    return re.sub(r"([\\`*_\[\]|~$])", r"\\\1", without_tags)


def latex(text: str) -> str:
    composed = unicodedata.normalize("NFC", one_line(text))
    escaped = "".join(_LATEX.get(letter, letter) for letter in composed)
    return re.sub(r"-(?=-)", "-{}", escaped)  # or hyphens would join into a dash
