"""From a window of samples to a verified fit, in batch."""
