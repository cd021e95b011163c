"""Airborne cameras: boresight, co-registration and orthoimages."""
