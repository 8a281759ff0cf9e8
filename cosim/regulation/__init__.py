"""What happens within a step, tick by tick: the tracker, the plant under it, and its score."""
