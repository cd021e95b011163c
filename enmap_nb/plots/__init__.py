"""HoloViews views of datasets and results."""
