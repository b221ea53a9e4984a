"""From an equalizer to judged symbols."""
