"""The kinds of member, behind the one interface in `member`."""
