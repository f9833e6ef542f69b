"""Line mode: its chain, its time-domain filter and its own stages."""
