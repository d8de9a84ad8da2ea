"""Joining detections into tracks, in a flow that is found from them."""
