"""Starting Ray, placing actors, and calling on pools of them."""
