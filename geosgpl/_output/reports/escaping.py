"""Text as it must be written in each format, so that what came from the user stays text."""

from __future__ import annotations

import html
import re
import unicodedata

_LATEX = {c: "\\" + c for c in "&%$#_{}"} | {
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
_LATEX |= {
    unicodedata.lookup(
        f"GREEK {case} LETTER {name.upper().replace('LAMBDA', 'LAMDA')}"
    ): f"$\\{name}$"
    for case, names in (
        (
            "SMALL",
            "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau phi chi",
        ),
        ("SMALL", "upsilon psi omega"),
        ("CAPITAL", "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"),
    )
    for name in names.split()
}
_LATEX |= {"≤": r"$\leq$", "≥": r"$\geq$", "≠": r"$\neq$", "−": "$-$"}
_LATEX |= {chr(0x2080 + digit): f"$_{digit}$" for digit in range(10)}


def one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", text)


def ascii_text(text: str) -> str:
    """Accents are dropped; letters with no ASCII form are written as escapes."""
    letters = (
        c for c in unicodedata.normalize("NFKD", one_line(text)) if not unicodedata.combining(c)
    )
    return "".join(letters).encode("ascii", "backslashreplace").decode()


def markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]|~$])", r"\\\1", html.escape(one_line(text), quote=False))


def latex(text: str) -> str:
    escaped = "".join(_LATEX.get(c, c) for c in unicodedata.normalize("NFC", one_line(text)))
    return re.sub(r"-(?=-)", "-{}", escaped)  # or they would join into a dash
