"""`Dehazer` and its three drivers: whole images (`base`), tiles (`tiles`) and video frames (`temporal`)."""
