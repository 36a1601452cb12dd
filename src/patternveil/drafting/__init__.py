"""First drafts for a producer: a policy and targets from a file, and private patterns to add."""
