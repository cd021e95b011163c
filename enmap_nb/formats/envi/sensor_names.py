"""The instrument that recorded an ENVI cube."""

import re
from collections.abc import Mapping

UNKNOWN = "unknown"

# Each instrument's usual spelling, and how others write it once case and punctuation are gone.
_SPELLINGS = {
    "AVIRIS-NG": r"avirisn(g|extgen)|^ang$|^avng$",
    "AVIRIS-3": r"aviris3|^av3$",
    "AVIRIS-5": r"aviris5|^av5$",
    "AVIRIS": r"^aviris(c|cl|classic)?$",
    "PRISMA": r"^prisma",
    "PRISM": r"^prism$",
    "EMIT": r"^emit$",
    "EnMAP": r"^enmap",
    "HySpex": r"hyspex",
    "DESIS": r"^desis",
    "Hyperion": r"hyperion",
    "S2A": r"^s(entinel)?2a(msi)?$",
    "S2B": r"^s(entinel)?2b(msi)?$",
    "S2C": r"^s(entinel)?2c(msi)?$",
    "L8": r"^l(andsat)?8(oli)?$",
    "L9": r"^l(andsat)?9(oli2?)?$",
}
# How their operators name files.
_FILE_NAMES = {
    "AVIRIS-NG": r"(?<![a-z])ang\d{8}t\d{6}",
    "AVIRIS-3": r"(?<![a-z])av3\d{8}t\d{6}",
    "AVIRIS-5": r"(?<![a-z])av5\d{8}t\d{6}",
    "AVIRIS": r"(?<![a-z])f\d{6}t\d\dp\d\d",
    "PRISM": r"(?<![a-z])prm\d{8}t\d{6}",
    "EMIT": r"(?<![a-z])emit(\d{8}t\d{6}|_l[12][ab]_)",
    "EnMAP": r"(?<![a-z])enmap01",
    "HySpex": r"hyspex|(vnir|swir)_\d{3,4}\w?_sn\d+|mjolnir_[vs]\d+",
}


def identify(given: str | None, tags: Mapping[str, str], file_name: str) -> str:
    """The name from the parameter, else the header's `sensor type`, else the file's name."""
    for stated in (given, tags.get("sensor type"), tags.get("sensor")):
        name = " ".join((stated or "").split())[:60]
        key = re.sub(r"[\W_]", "", name.lower())
        if key and (key != UNKNOWN or stated is given):
            name = _first_match(_SPELLINGS, key) or (UNKNOWN if key == UNKNOWN else name)
            # ENVI's list of sensors has one AVIRIS for all generations.
            by_name = _first_match(_FILE_NAMES, file_name.lower()) or ""
            return by_name if name == "AVIRIS" and not given and by_name.startswith(name) else name
    return _first_match(_FILE_NAMES, file_name.lower()) or UNKNOWN


def _first_match(patterns: Mapping[str, str], text: str) -> str | None:
    return next((name for name, pattern in patterns.items() if re.search(pattern, text)), None)
