"""The kinds of member, each in a file of its own, behind the interface in `member` and `learner`."""
