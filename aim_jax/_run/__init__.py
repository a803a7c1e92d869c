"""Running the stages over one problem or a batch."""
