"""Reading anyone's policy, and giving it a gap."""
