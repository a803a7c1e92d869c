"""One step: its direction, the rules that judge a trial, and the search between them."""
