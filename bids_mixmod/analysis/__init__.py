"""Statistics on whole files: files in, files out. Knows no BIDS and no Nipype."""
