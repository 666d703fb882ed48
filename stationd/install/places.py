"""The files outside stationd's own directories that belong to an installed station."""

from pathlib import Path

UNITS = Path("/etc/systemd/system")
BROKER_SETTINGS = Path("/etc/mosquitto/conf.d/stationd.conf")
ACCESS_LIST = Path("/etc/mosquitto/stationd.acl")
PASSWORDS = Path("/etc/mosquitto/stationd.passwords")
CERTIFICATES = Path("/etc/mosquitto/certs")
PRICE_SOURCE = Path("/etc/stationd/prices.env")
BOARD_FILES = (BROKER_SETTINGS, ACCESS_LIST, PASSWORDS, PRICE_SOURCE)
