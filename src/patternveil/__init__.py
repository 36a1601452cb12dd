"""Pattern-level differential privacy for complex event processing."""
