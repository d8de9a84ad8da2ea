"""Joining detections into tracks, in a flow that is found from them.

1. First steps. Of the nine nearest detections in the second frame, a particle takes the one that
   goes on smoothly in the next two frames, and that its neighbours agree with. The choice spreads
   from the clearest and slowest place, so a vortex in a lattice is not mistaken for a slower one.
2. Fast flows. The frames are also cross-correlated, tile by tile, and steps near the peaks are
   taken if they do clearly better. Both searches are repeated when links begin to fail.
3. Forecasts. The steps so far give a local flow. Sixteen small filters differ in how much of a
   departure from it lasts, and each track follows those that have lately forecast it best.
4. Assignment. Detections go to tracks so that the whole frame is likeliest. The size and shape of
   the errors, and the rates of misses and newcomers, are learnt on the way.
5. Gap closing. A global shift is tried if a frame fits badly. A track that leaves
   the flow is followed if the frame after confirms a straight path.
"""
