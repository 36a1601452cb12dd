"""What can be done with a plan, targets and released events, and with no key or policy."""
