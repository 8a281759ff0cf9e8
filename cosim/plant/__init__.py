"""The real feeder and the real devices. The controller never imports this package."""
