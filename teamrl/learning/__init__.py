"""From a simulator or a log to a policy, with bounds that hold. docs/learning.md has the proofs."""
