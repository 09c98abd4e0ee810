"""Finding inputs, with their space, statistic, mask, confounds and metadata."""
