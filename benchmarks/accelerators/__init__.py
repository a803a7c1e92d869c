"""A batch on a GPU or TPU, beside Optimistix: timed on a device, or estimated for an A100."""
