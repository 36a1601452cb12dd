"""From a policy to a plan: what each private pattern reads, and how its budget is split."""
