"""The participant and group levels: plan, execute, sum up."""
