"""The fast methods. Each only proposes an answer, which the termination test accepts or rejects."""
