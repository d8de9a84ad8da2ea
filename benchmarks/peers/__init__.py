"""The paper's study as others would compute it. Nothing here imports mcstudy.

Each peer is a module with five stages. Positions are (x, y) in image pixels, and NaN is a miss.

=========================  ===================================================================
``simulate(centre, rng)``  the truth: member, frame, particle, axis
``render(truth, rng)``     one member's 8-bit frames: frame, row, column
``locate(frames)``         one member's detections, padded with NaN: method, frame, blob, axis
``link(blobs, first)``     measurements: method, member, frame, particle, axis
``estimate(z, centre)``    the target's estimate: method, sigma_q, member, frame, axis
=========================  ===================================================================

``driver.run`` times them, and ``python -m benchmarks.peers`` prints its figures.
"""
