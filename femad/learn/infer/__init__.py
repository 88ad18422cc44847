"""What follows training: which terms the data supports, and how well it determines them."""
