"""The arithmetic of the summary: which fits are pooled, and the counts and maps across them."""
