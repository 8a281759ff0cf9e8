"""What the controller does in a step: plan, offer, and dispatch."""
