"""Questions that linear programs answer: support, emptiness, leaves, membership, nearest point."""
