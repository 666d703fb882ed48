"""A port's plugs as OCPI's connectors."""

import re
from collections.abc import Iterator

from stationd.settings import Settings
from stationd.settings.supply import LEAST_THREE_PHASE_W

MOST_AC_KW, MOST_AC_AMPS = 22.1, 63
DC_VOLTS, FAST_DC_VOLTS, MOST_DC_AMPS = 500, 1000, 350
_TYPE_1_COUNTRIES = ("USA", "CAN", "MEX", "KOR", "TWN", "JPN")
# Each standard has the spellings of its name, without spaces or punctuation.
_SPELLINGS = {
    "IEC_62196_T1": "type1 typ1 t1 j1772 saej1772",
    "IEC_62196_T2": "type2 typ2 t2 mennekes",
    "IEC_62196_T3A": "type3a t3a",
    "IEC_62196_T3C": "type3 type3c t3 t3c",
    "IEC_62196_T1_COMBO": "ccs1 combo1 ccscombo1 ccstype1 type1combo",
    "IEC_62196_T2_COMBO": "ccs2 combo2 ccscombo2 ccstype2 type2combo",
    "CHADEMO": "",
    "CHAOJI": "",
    "GBT_AC": "",
    "GBT_DC": "gbt",
    "TESLA_S": "tesla nacs j3400 saej3400",
    "DOMESTIC_E": "typee",
    "DOMESTIC_F": "schuko typef",
    "DOMESTIC_G": "typeg bs1363 3pin",
    "NEMA_14_50": "",
    "IEC_60309_2_single_16": "ceeblue commando",
    "IEC_60309_2_three_16": "cee16 ceered16",
    "IEC_60309_2_three_32": "cee32 ceered32",
}
_DC = re.compile("COMBO|CHA|GBT_DC")
_ONE_PHASE = re.compile("T1$|TESLA|DOMESTIC|NEMA|single")
_WITH_CABLE = re.compile("T1$|TESLA")


def _bare(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


_STANDARDS = {_bare(name): each for each, names in _SPELLINGS.items() for name in (each, *names.split())}


def standard_of(plug: str, country: str) -> str | None:
    """OCPI's name for a plug, or None. The plug's name may end in "cable", "tethered" or "socket"."""
    name = re.sub("(cable|tethered|socket)$", "", _bare(plug))
    if name in ("ccs", "combo", "ccscombo"):
        name = "ccs1" if country in _TYPE_1_COUNTRIES else "ccs2"
    return _STANDARDS.get(name)


def _power_kw(settings: Settings, port: int) -> float:
    return settings.station.equipment_of(port).max_power_kw or settings.station.port_power_kw


def plugs_of(settings: Settings, port: int) -> tuple[str, ...]:
    """OCPI wants a connector at every port, so one that names no plug gets the usual one for its power."""
    assert settings.listing
    usual_ac = "type 1" if settings.listing.country in _TYPE_1_COUNTRIES else "type 2"
    usual = "ccs" if _power_kw(settings, port) > MOST_AC_KW else usual_ac
    return settings.station.equipment_of(port).plugs or (usual,)


def connector(settings: Settings, port: int, plug: str) -> dict[str, object] | None:
    """Gives None for a plug that OCPI has no name for. The volts and amperes follow from the power."""
    assert settings.listing
    if not (standard := standard_of(plug, settings.listing.country)):
        return None
    site, power_w = settings.station, 1000 * _power_kw(settings, port)
    if is_dc := bool(_DC.search(standard)) or (standard == "TESLA_S" and power_w > 1000 * MOST_AC_KW):
        volts, phases = FAST_DC_VOLTS if power_w > DC_VOLTS * MOST_DC_AMPS else DC_VOLTS, 1
    else:
        is_single = _ONE_PHASE.search(standard) or power_w < LEAST_THREE_PHASE_W
        volts, phases = site.volts, len(site.equipment_of(port).phases or ()) or (1 if is_single else 3)
        power_w = min(power_w, MOST_AC_AMPS * volts * phases)  # An AC socket may sit on a fast DC unit.
    has_cable = is_dc or _WITH_CABLE.search(standard) or _bare(plug).endswith(("cable", "tethered"))
    return {
        "standard": standard,
        "format": "CABLE" if has_cable else "SOCKET",
        "power_type": "DC" if is_dc else f"AC_{phases}_PHASE",
        "max_voltage": volts,
        "max_amperage": max(round(power_w / volts / phases), 1),
        "max_electric_power": round(power_w),
    }


def listing_warnings(settings: Settings) -> Iterator[str]:
    """Tells `stationd check` what maps would get wrong with these settings."""
    if not (listing := settings.listing):
        return
    for plug in settings.station.plugs:
        if not standard_of(plug, listing.country):
            yield (
                f"OCPI has no name for the plug {plug!r}, so maps are not told "
                f"of it. Try type2, ccs or chademo"
            )
    unnamed = [
        port for port in range(1, settings.station.ports + 1) if not settings.station.equipment_of(port).plugs
    ]
    if unnamed:
        guess = plugs_of(settings, unnamed[0])[0]
        yield (
            f"port {unnamed[0]} names no plugs under station.equipment, so maps are told that it has {guess}"
        )
    if not settings.kiosk.public_url:
        yield "kiosk.public_url is not set, so the links in the OCPI feed lead nowhere"
