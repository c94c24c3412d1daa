"""Which code page some text is in, by maximum likelihood over languages.

The words are decoded in each page, and costed in bits (minus log2 of their probability) under a
small model of each language that is written in that page. The cheapest reading wins. As in Li and
Momoi (2001), "A composite approach to language/encoding detection", the evidence is whether the
bytes are valid, how common the characters are, and how they follow one another.

Tables hold names and addresses, not prose, so the model knows only letters and no words.
"""

from __future__ import annotations

import itertools
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from functools import cache

_WESTERN = "cp1252"
# The letters beyond ASCII of each language, with the commonest first. Those after a space are
# seldom seen.
_ALPHABETS = {
    "cp1252": {
        "French": "éèâôçêîàë ûïœùÿ",
        "German": "üößä",
        "Spanish": "íáóéñú ü",
        "Portuguese": "ãáçéíóâúêôõ à",
        "Italian": "àìòùèé",
        "Catalan": "àèíóçéòúïü",
        "Dutch and Albanian": "ëéçïèöâû",
        "Danish and Norwegian": "øåæé",
        "Swedish, Finnish and Estonian": "äöåõüéšž",
        "Icelandic and Faroese": "ðöáíóúæþýøé",
        "names from many countries": "éüöäáíóèñçãøåôâúàß êæëîïòõìûùœðýþšžÿ",
    },
    "cp1250": {
        "Polish": "łóśąężńćź",
        "Czech": "áíěřčýšéžůňúťďó",
        "Slovak": "áčýšíéžľúňťôďóäĺŕ",
        "Hungarian": "áéöóőíüúű",
        "Croatian and Slovene": "čšćžđ",
        "Romanian": "ăşţâî",
    },
    "cp1254": {"Turkish": "ışüçğöİ âîû"},
    "cp1251": {
        "Russian": "аоеинрсклвтмудпягйбчьызшхжцюфщэёъ",
        "Ukrainian and Belarusian": "аоинвіркесльтумдпячбйгзцшхжїюыўєщфэёґ",
        "Serbian and Macedonian": "аиоенрсвктлудмпјгбчзшцћњжљхђфџќѓѕ",
    },
    "cp1253": {"Greek": "αοιρνετλκςσμίάπυηόγέδήωύθχβφώζξψϊΐϋΰ"},
    "cp1255": {"Hebrew": "יורהלבאנתמשקעדחןגסםפטכזצףךץ"},
    "cp1256": {"Arabic and Persian": "اليرمنوبةدسعتحكقهجفشصزطأخغإىضئثذظآءؤکپگچژ"},
}
# Few files are in these, and their letters have the codes of the commonest Turkish and Polish ones.
_SMALL_LANGUAGES = ("Icelandic and Faroese",)
_LATIN_PAGES = ("cp1252", "cp1250", "cp1254")
# The standards behind the double-byte pages put their everyday characters together. These are the
# first and last codes of each such block, and the bits that one of its characters costs.
_BLOCKS = {
    "gb18030": [(0xB0A1, 0xD7F9, 12.0), (0xD8A1, 0xF7FE, 16.0)],  # levels 1 and 2 of GB 2312
    "cp950": [(0xA440, 0xC67E, 12.5), (0xC940, 0xF9D5, 18.0)],  # levels 1 and 2 of Big5
    "cp949": [(0xB0A1, 0xC8FE, 11.2), (0xCAA1, 0xFDFE, 18.0)],  # hangul and hanja
    "cp932": [
        (0x829F, 0x8396, 9.0),  # kana
        (0x889F, 0x9872, 12.0),  # level 1 of JIS X 0208
        (0x989F, 0xEAA4, 18.0),  # level 2
        (0xA6, 0xDF, 8.0),  # half-width katakana
    ],
}
# GBK gave rare characters the codes whose second byte is lower than this.
_LOWEST_SECOND_BYTE = {"gb18030": 0xA1, "cp949": 0xA1}

# The costs in bits of a page, and of single characters.
_NOT_WESTERN = 4.0  # so that cp1252 stands unless there is evidence against it
_SMALL_LANGUAGE = 4.0
_ASCII = 4.7  # one of 26 letters
_ACCENTED = 2.0  # in a Latin word with any accent, about one letter in four has one
_SELDOM_SEEN = 4.0  # on top of the cost of its rank
_USUAL_SIGN = 9.0
_WIDE_SIGN = 13.0
_FOREIGN = 14.0  # any other character of a single-byte page
_RARE_WIDE = 22.0  # any other character of a double-byte page
_INVALID = 40.0  # not infinite, since a field's fixed width can cut a character in two
# The further costs of unlikely sequences.
_CAPITAL_INSIDE = 6.0
_LETTER_AFTER_POWER = 6.0
_MIXED_SCRIPTS = 6.0
_NO_ALTERNATION = 1.5  # two vowels or two consonants together
_NO_VOWEL = 8.0  # in a whole word, as when m³ or £5 is read as Polish

_USUAL_SIGNS = "€£¥¢§°ºª²³µ±×½¼¾©®™«»·•…№¿¡´\xa0\u2013\u2014\u2018\u2019\u201c\u201d\u201e\u060c"
_POWERS = "²³"
_WIDE_SIGNS = re.compile("[\u3000-\u303f\u30fb\u30fc\uff01-\uff5e]")  # with full-width ASCII
_VOWELS = "aeiouyæøœ\u0131"
# Letters fall off with their rank as 1 / (rank + offset). A whole alphabet does so more slowly.
_ACCENT_OFFSET = 2
_ALPHABET_OFFSET = 4
_MOST_WORDS = 1000
_LONGEST_WORD = 200  # bytes
# No page uses these bytes inside a character.
_BETWEEN_WORDS = re.compile(rb"[\x00-\x2f\x3a-\x3f]+")


def _distinct_words(lines: Iterable[bytes]) -> list[bytes]:
    """The words that are not ASCII. A repeated word, with any digits, is no new evidence."""
    words: dict[bytes, None] = {}
    for line in lines:
        for word in _BETWEEN_WORDS.split(re.sub(rb"[0-9]+", b"0", line)):
            if not word.isascii():
                words[word[:_LONGEST_WORD]] = None
        if len(words) >= _MOST_WORDS:
            break
    return list(words)[:_MOST_WORDS]


def _letter_costs(alphabet: str, is_latin: bool) -> dict[str, float]:
    offset = _ACCENT_OFFSET if is_latin else _ALPHABET_OFFSET
    usual, _, seldom_seen = alphabet.partition(" ")
    letters = usual + seldom_seen
    weights = [1 / (rank + offset) for rank in range(len(letters))]
    total = sum(weights)
    costs: dict[str, float] = {}
    for letter, weight in zip(letters, weights):
        cost = math.log2(total / weight) + (_ACCENTED if is_latin else 0)
        if letter in seldom_seen:
            cost += _SELDOM_SEEN
        costs[letter] = cost
        costs.setdefault(letter.upper(), cost)
    return costs


def _other_cost(character: str, page: str) -> float:
    """The cost of a character that is in no alphabet."""
    if character.isascii():
        return _ASCII
    if character == "\ufffd":
        return _INVALID
    if page not in _BLOCKS:
        return _USUAL_SIGN if character in _USUAL_SIGNS else _FOREIGN
    if character in _USUAL_SIGNS or _WIDE_SIGNS.match(character):
        return _WIDE_SIGN
    code = int.from_bytes(character.encode(page, "replace"), "big")
    if code % 256 >= _LOWEST_SECOND_BYTE.get(page, 0):
        for first, last, cost in _BLOCKS[page]:
            if first <= code <= last:
                return cost
    return _RARE_WIDE


def _is_letter(character: str) -> bool:
    return character.isalpha() and character not in _USUAL_SIGNS


@cache
def _is_vowel(letter: str) -> bool:
    return unicodedata.normalize("NFD", letter)[0].lower() in _VOWELS


def _pair_cost(first: str, second: str, is_latin: bool) -> float:
    if first in _POWERS and _is_letter(second):
        return _LETTER_AFTER_POWER
    if (first + second).isascii() or not (_is_letter(first) and _is_letter(second)):
        return 0.0
    cost = 0.0
    if first.islower() and second.isupper():
        cost += _CAPITAL_INSIDE
    if is_latin and _is_vowel(first) == _is_vowel(second):
        cost += _NO_ALTERNATION
    if not is_latin and first.isascii() != second.isascii():
        cost += _MIXED_SCRIPTS
    return cost


def _lacks_a_vowel(word: str) -> bool:
    letters = "".join(filter(_is_letter, word))
    return not letters.isascii() and not any(map(_is_vowel, letters))


def _cost(words: list[bytes], page: str) -> float:
    """The bits that the words take in the likeliest language of a page."""
    is_latin = page in _LATIN_PAGES
    decoded = [word.decode(page, "replace") for word in words]
    text = " ".join(decoded)

    cost = 0.0 if page == _WESTERN else _NOT_WESTERN
    for (first, second), count in Counter(itertools.pairwise(text)).items():
        cost += count * _pair_cost(first, second, is_latin)
    if is_latin:
        cost += _NO_VOWEL * sum(map(_lacks_a_vowel, decoded))

    counts = Counter(text)
    other_costs = {character: _other_cost(character, page) for character in counts}
    by_language = []
    for language, alphabet in _ALPHABETS.get(page, {"": ""}).items():
        costs = other_costs | _letter_costs(alphabet, is_latin)
        of_letters = sum(count * costs[character] for character, count in counts.items())
        prior = _SMALL_LANGUAGE if language in _SMALL_LANGUAGES else 0.0
        by_language.append(prior + of_letters)
    return cost + min(by_language)


def likeliest(lines: Iterable[bytes]) -> str:
    """The code page of some lines, or of fragments of them."""
    words = _distinct_words(lines)
    return min([*_ALPHABETS, *_BLOCKS], key=lambda page: _cost(words, page))
