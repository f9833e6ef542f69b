"""Line mode's residual echo suppressor: one gain, set at each sample from the past."""
