"""Published figures of the EnMAP instrument, and the coding of its samples in our raw format.

The figures are from the pre-flight characterisation of the HyperSpectral Imager (see `docs/instrument.md`).
"""

SENSOR = "EnMAP"
DETECTORS = ("VNIR", "SWIR")
COLUMNS = 1000
FRAME_RATE = 230.0  # Hz
PIXEL_ANGLE = 9.47228 / 3600  # degrees between neighbouring columns
PIXEL = PIXEL_ANGLE * 3600  # the same in arc seconds
FIELD_SEPARATION = 192.84 / 3600  # degrees by which SWIR looks ahead of VNIR
LINE_OFFSET = 20  # frames by which VNIR sees a ground point later than SWIR
SWIR_HIGH_GAIN_ABOVE = 1800.0  # nm

# A sample is a 14-bit count and one bit for the gain that it was read with.
FULL_SCALE = 2**14 - 1
LOW_GAIN_BIT = 2**14
LOST = 2**16 - 1  # stands for a sample whose packet did not arrive
GAINS = ("high", "low")

BLOOMING_FRAMES = 2  # frames for which a saturated pixel keeps some of its charge
DEFECTS = ("good", "cold", "hot", "stuck", "flickering")

# The temperatures at which the calibration tables hold without correction [°C].
OPTICS_REFERENCE = 21.0
ELECTRONICS_REFERENCE = 25.0

# Each housekeeping value with its unit and working range. DLR publishes none; these are ours.
HOUSEKEEPING = {
    "optics_temperature": ("degC", 19.0, 23.0),
    "electronics_temperature": ("degC", 20.0, 30.0),
    "vnir_temperature": ("degC", 20.0, 22.0),
    "swir_temperature": ("degC", -124.0, -122.0),
    "vnir_current": ("A", 0.6, 1.0),
    "swir_current": ("A", 0.9, 1.5),
    "cooler_current": ("A", 1.5, 3.0),
    "vnir_voltage": ("V", 4.8, 5.2),
    "swir_voltage": ("V", 4.8, 5.2),
    "bus_voltage": ("V", 28.0, 34.0),
    "sun_incidence": ("degree", 0.0, 180.0),  # on the diffuser
}
# The bits of the status word, from the lowest; each is set while its unit works.
STATUS_BITS = ("vnir_on", "swir_on", "cooler_locked", "clock_synchronised", "star_trackers_valid")
