"""Finding data: DLR's scenes and Sentinel-2 references in STAC catalogues, and tiles in local folders."""
