"""The two sides of the bracket: the audited dual below, and a transport plan above."""
