"""How low the sun may stand. The pipeline asks this before any level runs."""

from enmap_nb.errors import ProductError

LOW_SUN, LOWEST_SUN = 70.0, 85.0  # degree from the zenith


def require_daylight(sun_zenith: float, source: object) -> None:
    """Refuse a scene whose sun is too low for reflectance."""
    if not sun_zenith < LOWEST_SUN:
        raise ProductError(
            f"{source} has the sun {sun_zenith:.0f}° from the zenith, and reflectance needs less than "
            f"{LOWEST_SUN:.0f}°. Check the angles, or use a daytime scene."
        )
