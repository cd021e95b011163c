from . import formats as formats
from . import validation as validation
from .api.products import write_product as write_product
from .api.tiles import make_tile as make_tile
from .api.transfer import radiative_transfer as radiative_transfer
from .atmosphere.terms import RadiativeTerms as RadiativeTerms
from .errors import EnmapError as EnmapError
from .formats import open_product as open_product
from .l1c.stages import orthorectify as orthorectify
from .l2a.stages import correct_atmosphere as correct_atmosphere
from .records import Finding as Finding
from .records import findings as findings
from .sensors import Sensor as Sensor
from .sensors import get_sensor as get_sensor
from .sensors import sensor_of as sensor_of

__version__: str
