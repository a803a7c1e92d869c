"""Running the solve for one problem or a batch. docs/contributing.md describes the routes."""
