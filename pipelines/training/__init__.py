"""Ray Train and Ray Tune, given the work that one worker or one trial does."""
