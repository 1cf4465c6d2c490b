"""From rewarded groups to a gradient and new weights."""
