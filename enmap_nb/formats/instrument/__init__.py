"""Calibration tables, the measurements behind them, and the simulator's truth."""
