"""Units as people write them in headers, band names and parameters. Imports nothing heavy."""

import math
import re
from unicodedata import normalize

FOOT, US_SURVEY_FOOT = 0.3048, 1200 / 3937

# The first that fits counts. Each is matched against whole words.
_LENGTHS = {
    r"(u ?s ?)?survey ?(foot|feet|ft)|u ?s ?(foot|feet|ft)|(foot|feet|ft) ?(us|survey)|sft": US_SURVEY_FOOT,
    r"(int(l|ernational)? ?)?(foot|feet|ft)|ift|fu(ß|ss)|pieds?|pies": FOOT,
    r"km|kilomet(er|re)s?": 1000.0,
    r"dm|decimet(er|re)s?": 0.1,
    r"cm|centimet(er|re)s?": 0.01,
    r"mm|millimet(er|re)s?": 0.001,
    r"yd|yards?": 0.9144,
    r"nautical miles?": 1852.0,
    r"miles?": 1609.344,
    r"m|m[eè]t(er|re|ro)s?|mam?sl": 1.0,
}
_ANGLES = {
    r"deg(rees?)?": 1.0,
    r"mrad|milliradians?": 0.18 / math.pi,
    r"rad(ians?)?": 180 / math.pi,
    r"(arc ?)?minutes": 1 / 60,
    r"(arc ?)?seconds": 1 / 3600,
}
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9, "c": 1e-2}
_SYMBOLS = {
    "μ|micro[ -]?(?!n)": "u",
    "microns?": "um",
    "milli": "m",
    "centi": "c",
    "nano": "n",
    "watts?": "w",
    "met(er|re)s?": "m",
    r"steradians?|\bst(e?r|erad)\b": "sr",
    "square(d)?|\\bsq\\b\\.?": "2",
    r"\bper\b": " ",
    r"(?<![a-z])([mun]?)f(lick|lk)s?\b": r"\1w/cm2/sr/um",
    r"(?<![a-z])([mun]?w)(?=c?m[\^-]*2)": r"\1 ",
}
_POWER_OF_TEN = r"10 ?(?:\^|\*\*) ?[({]?([-+]?\d\d?)[)}]?"
_NUMBER = r"\d{1,9}(?:[.,]\d+)?(?:e[-+]?\d\d?)?"
_TIMES = r"(?:[*x×/]|times|(?:scaled|multiplied|divided)(?: by)?|scale(?: factor)?(?: of)? ?[=:]?)"


def metres(text: str) -> float | None:
    """The unit of length that a text names, in metres."""
    return _named(_LENGTHS, text)


def degrees(text: str) -> float | None:
    """The unit of angle that a text names, in degrees."""
    return _named(_ANGLES, text.replace("°", " deg "))


def _named(table: dict[str, float], text: str) -> float | None:
    words = re.sub(r"[\W_]+", " ", text.lower())
    return next((size for name, size in table.items() if re.search(rf"\b({name})\b", words)), None)


def radiance(text: str) -> tuple[float, float] | None:
    """The unit of spectral radiance in a text, in mW m-2 sr-1 nm-1, and the share of it that a count is.

    Both `0.01 W/m2/sr/um` and `W/m2/sr/um * 100` give a share of 0.01: nobody stores in coarser steps.
    """
    text = _plain(text)
    for words, symbol in _SYMBOLS.items():
        text = re.sub(words, symbol, text)
    for power in re.finditer(r"(?<![a-z])([mun]?)w(?![a-z])", text):
        rest = text[power.end() : power.end() + 40]
        area = re.search(r"(?<![a-z])(c?)m[\s^*_{()-]*2|2 (c?)m", rest)
        interval, angle = re.search(r"([nu])m", rest), re.search("sr", rest)
        if area and interval and angle:
            per_square_metre = _PREFIXES[power[1]] / _PREFIXES[area[1] or area[2] or ""] ** 2
            end = power.end() + max(area.end(), interval.end(), angle.end())
            after = re.sub(r"^[)\s^*{(]*-1(?!\d)", "", text[end:])
            unit = float(f"{per_square_metre * 1e-6 / _PREFIXES[interval[1]]:.3g}")
            return unit, _share(text[: power.start()], after)
    return None


def reflectance(text: str) -> float | None:
    """The reflectance of one count, if a text such as `%` or `reflectance [*10000]` gives a scale."""
    text = _plain(text)
    word = re.search(r"\brefle[ck]t\w*|^(?=\W*(%|per ?cent))", text)
    if not word:
        return None
    percent = re.match(r"[\s(\[,]*(?:in )?(%|per ?cent)", text[word.end() :])
    after = text[word.end() + (percent.end() if percent else 0) :]
    if span := re.match(r"[\s(\[,]*0 ?(?:-|to|\.\.) ?(10{0,5})\b", after):
        return 1 / float(span[1])
    share = _share(re.sub(r"[(\[]?percent $", "", text[: word.start()]), after)
    share *= 0.01 if percent or text[: word.start()].endswith("percent ") else 1
    return share if share != 1 else None


def _plain(text: str) -> str:
    text = normalize("NFKC", text[:2000].replace("10⁻", "10^-")).lower().replace("−", "-")
    text = re.sub(r"\b(10{0,2})[, ](000)\b", r"\1\2", " ".join(text.split()))
    return re.sub(_POWER_OF_TEN, r"1e\1", text)


def _share(before: str, after: str) -> float:
    """From a factor that stands right before or after a unit."""
    found = (
        re.match(rf"[\s)\]}},(\[]*{_TIMES} ?\(?({_NUMBER})(?![\d/])", after)
        or re.search(rf"(?<![\w.])({_NUMBER}) ?[*x×] ?[(\[]?$", before)
        or re.search(r"(?:^|[(\[]|in |of )(0[.,]0*1|1(?:\.0*)?e-\d\d?|10+) [(\[]?$", before)
    )
    factor = float(found[1].replace(",", ".")) if found else 1.0
    return min(factor, 1 / factor) if factor else 1.0
