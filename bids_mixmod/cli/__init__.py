"""The commands: arguments, logging and exit codes. Heavy imports wait until after parsing."""
