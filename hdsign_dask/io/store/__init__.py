"""Open and create cohort stores."""
