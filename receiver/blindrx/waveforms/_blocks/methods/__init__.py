"""What the papers' streaming estimators share."""
