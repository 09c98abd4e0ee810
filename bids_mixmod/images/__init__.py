"""Reading, masking, resampling and writing maps. Nothing here knows of BIDS or of the models."""
