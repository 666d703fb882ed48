"""Bidding zones under their codes and names, so that `--area NL` finds `Niederlande`."""

import re
from collections.abc import Iterable

from stationd.readers.table import fold, squeeze

_ZONES = """
AT Austria Österreich 10YAT-APG------L; BE Belgium Belgien 10YBE----------2; CH Switzerland Schweiz
10YCH-SWISSGRIDZ; CZ CzechRepublic Czechia Tschechien 10YCZ-CEPS-----N; DE-AT-LU Germany/Austria/Luxembourg
Deutschland/Österreich/Luxemburg 10Y1001A1001A63L; DE-LU DE GER Germany Deutschland Germany/Luxembourg
Deutschland/Luxemburg 10Y1001A1001A82H; DK1 Denmark1 Dänemark1 10YDK-1--------W; DK2 Denmark2 Dänemark2
10YDK-2--------M; EE Estonia 10Y1001A1001A39I; ES Spain 10YES-REE------0; FI Finland 10YFI-1--------U; FR
France Frankreich 10YFR-RTE------C; HU Hungary Ungarn 10YHU-MAVIR----U; IT-North NorthernItaly Italien(Nord)
10Y1001A1001A73I; LT Lithuania 10YLT-1001A0008Q; LV Latvia 10YLV-1001A00074; NL Netherlands Niederlande
10YNL----------L; NO1 Oslo 10YNO-1--------2; NO2 Kr.sand Norway2 Norwegen2 10YNO-2--------T; NO3 Tr.heim
10YNO-3--------J; NO4 Tromsø 10YNO-4--------9; NO5 Bergen 10Y1001A1001A48H; PL Poland Polen 10YPL-AREA-----S;
PT Portugal 10YPT-REN------W; SE1 10Y1001A1001A44P; SE2 10Y1001A1001A45N; SE3 10Y1001A1001A46L; SE4 Sweden4
Schweden4 10Y1001A1001A47J; SI Slovenia Slowenien 10YSI-ELES-----O
"""
_CODES = {squeeze(name): zone.split()[0] for zone in _ZONES.split(";") for name in zone.split()}
_FILLER = re.compile(
    r"\b(entry ?per ?area|bzn|price|preis|pris|day ?ahead|auction|auktion|spot|per|[km]wh|eur|ct?|gbp"
    r"|dkk|nok|sek|euro|\w*auflosungen|berechnete|original|calculated|resolutions)\b"
)


def area_key(name: str) -> str:
    """What is left of a heading without its unit and its word for price."""
    rest = _FILLER.sub("", fold(name)).replace(" ", "")
    return _CODES.get(rest, rest)


def is_zone(name: str) -> bool:
    return area_key(name) in _CODES.values() or name.upper().startswith("BZN|")


def matching(area: str, names: Iterable[str]) -> list[str]:
    """Finds the names that mean `area`: exact matches, else the same zone, else names that contain it."""
    names = list(names)
    return (
        [name for name in names if squeeze(name) == squeeze(area)]
        or [name for name in names if area_key(name) == area_key(area) != ""]
        or [name for name in names if f" {fold(area)} " in f" {fold(name)} "]
    )
