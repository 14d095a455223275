"""What priors imply, and how much of them a posterior shares."""
