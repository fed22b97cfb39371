"""On the path of an embedded Ray's workers, which import from it before they know where Nightcast is."""
