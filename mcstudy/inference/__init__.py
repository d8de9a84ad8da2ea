"""Measuring the plasma from footage, detections or tracks, and the page that shows it."""
