"""What the steps are planned from: a command's inputs, and the results that are there already."""
