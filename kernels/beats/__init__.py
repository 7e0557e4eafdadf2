"""Stage 3: match, delineate and label each beat."""
