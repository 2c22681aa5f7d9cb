"""The five published works, for comparison: their front end, methods and trackers. The core needs none of it."""
