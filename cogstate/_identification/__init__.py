"""From a recording to a model."""
