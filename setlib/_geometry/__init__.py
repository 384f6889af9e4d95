"""What needs vertices or facets: differences, containment, measure and reduction."""
