"""Reading, masking, resampling and writing maps. Knows no BIDS and no statistics."""
