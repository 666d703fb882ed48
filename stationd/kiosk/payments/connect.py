"""Chooses the provider. Its package is loaded only at a station that takes payment."""

from stationd.errors import require_extra
from stationd.kiosk.payments.provider import Provider
from stationd.settings import Settings


def connect(settings: Settings) -> Provider | None:
    """Raises SettingsError for a key or terms that cannot work. Nothing is sent yet."""
    if not settings.payment:
        return None
    require_extra("kiosk", "stripe")
    from stationd.kiosk.payments.stripe_provider import StripeProvider, read_key

    return StripeProvider(settings.payment, settings.station.currency, read_key(settings.payment))
