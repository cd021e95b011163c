"""Parameters of L0."""

from pydantic import Field

from enmap_nb.settings import Section


class Parameters(Section):
    """Raw packets to tiles of counts."""

    tile_lines: int = Field(default=1024, ge=16, le=2048)
    """Lines in a tile. The last tile holds what is left; less than an eighth joins the tile before."""
