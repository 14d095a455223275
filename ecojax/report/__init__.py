"""What a result shows of itself: figures, all its checks at once, and the HTML report."""
