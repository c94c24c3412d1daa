"""How often the code page of a small table of place names is guessed rightly.

    pip install pycountry
    python tests/benchmarks/code_pages.py rates

The names are those of ISO 3166-2: each country's own provinces, in its own language. A guess is
right if it gives back the text. Tables that are all ASCII are not counted.
"""

import gettext
import random

import pycountry
from timing import command_line, markdown

from geosgpl._io.encodings import code_page

ROWS = [3, 10, 40]
# For each page, the countries, with the language to translate their names into if any is needed.
COUNTRIES = {
    "cp1250": ["PL", "CZ", "SK", "HU", "HR", "SI"],
    "cp1254": ["TR"],
    "gbk": ["CN zh_CN"],
    "cp950": ["TW zh_TW"],
    "cp932": ["JP ja"],
    "cp949": ["KR ko"],
    "cp1251": ["RU ru", "UA uk", "BG bg"],
    "cp1252": ["FR", "DE", "ES", "PT", "BR", "MX", "SE", "NO", "DK", "FI", "IS", "CH"],
}


def names_of(country, language=None):
    names = [place.name for place in pycountry.subdivisions.get(country_code=country)]
    if language:
        catalogue = gettext.translation(
            "iso3166-2", pycountry.LOCALES_DIR, [language], fallback=True
        )
        names = [catalogue.gettext(name) for name in names if catalogue.gettext(name) != name]
    return sorted(names)


def rate(names, page, n_rows, n_tables):
    rng = random.Random(0)
    outcomes = []
    for _ in range(n_tables if names else 0):
        rows = [
            f"{i},{name},{rng.random():.3f}" for i, name in enumerate(rng.choices(names, k=n_rows))
        ]
        lines = [row.encode(page, "ignore") for row in rows]
        lines = [line for line in lines if not line.isascii()]
        if lines:
            raw = b"\n".join(lines)
            outcomes.append(raw.decode(code_page(lines), "replace") == raw.decode(page))
    return f"{sum(outcomes) / len(outcomes):.0%}" if outcomes else ""


def rates(args):
    rows = []
    for page, countries in COUNTRIES.items():
        for country in countries:
            names = names_of(*country.split())
            rows.append([page, country, *(rate(names, page, n, args.datasets) for n in ROWS)])
    return markdown(["page", "country", *(f"{n} rows" for n in ROWS)], rows)


if __name__ == "__main__":
    command_line(__doc__, {"rates": rates})
