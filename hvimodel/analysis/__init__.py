"""Whether a level is convex and monotone: by rules first, and by sampling what they leave."""
